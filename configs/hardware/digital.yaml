kind: digital
