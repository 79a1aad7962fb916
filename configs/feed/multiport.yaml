# Any antenna, from its S-parameters. Ports are counted from 1.
kind: multiport
path: null  # a Touchstone file
ports: null  # the feeds; every other port holds an element
receiver_ports: null  # ports that are receivers, in place of a channel file
repair: false  # make measured data passive and symmetric
