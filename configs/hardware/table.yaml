kind: table
path: null  # a CSV, a simulator's export, or a folder with a file for each state
state: null  # the variable that is swept, if several are
entry: null  # the S-parameter that is the element; null: S21, or else the only reflection; or series, shunt
phase_unit: null  # deg or rad, for a column of phases that does not say
reference_ohm: null  # of reflections on a multiport, if the files do not say
repair: false  # scale down states that give out a little more power than they take
groups: null  # [[3, 4], [5, 6]]: ports or elements, counted from 1, that share one bias
