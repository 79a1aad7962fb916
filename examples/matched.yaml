kind: my_models.Matched
