hardware:
  kind: my_models.Varactor
  quality: 30
objective:
  utility: my_models.GapRate
