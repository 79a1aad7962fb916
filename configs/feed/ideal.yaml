kind: ideal
