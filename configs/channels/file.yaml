kind: file
path: null
count: null  # null: all
variable: null  # null: the only complex array
imaginary: null  # the imaginary part, if variable is the real part
cell: null  # counted from 1, as in MATLAB
axes: [realisation, subcarrier, receiver, element]
element_order: microstrip  # or position: which of the two changes more slowly
convention: Hx  # or hHx
users: null  # receivers, counted from 0; null: all but the target
target: -1
grid: centred  # or fft, upward; used if the file has no frequencies_hz
noise_power: null  # null: scale to a mean element gain of 1
reflection: 1.0
causal: false
