kind: table
path: null  # a CSV, a simulator's export, or a folder of Touchstone files
state: null  # the variable that is swept, if several are
