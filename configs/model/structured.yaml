kind: structured
num_layers: 52
num_starts: 6
retries: 0  # more runs for a starved channel
courses: false  # true: some kinds of problems run the long race first
finishing_layers: 0  # on a coupled feed: design on the loaded line, then take so many layers
