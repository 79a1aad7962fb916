# Any antenna, from its S-parameters. Ports are counted from 1.
kind: multiport
path: null  # a Touchstone file
ports: null  # the feeds; every other port holds an element
receiver_ports: null  # ports that are receivers, in place of a channel file
patterns: null  # embedded patterns: a folder of .ffd or .ffs files, HFSS's list, or one array file
pattern_power_w: null  # the incident power of their export, if the files do not say
repair: false  # make measured data passive and symmetric
