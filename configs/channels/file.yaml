kind: file
path: null
count: null  # null: all
variable: null  # null: the only complex array
imaginary: null  # the imaginary part, if variable is the real part
cell: null  # counted from 1, as in MATLAB
axes: [realisation, subcarrier, receiver, element]
element_order: microstrip  # or position: which of the two changes more slowly
panel: null  # the simulator's panel, first side fastest; it replaces element_order
convention: Hx  # or hHx
users: null  # receivers, counted from 0; null: all but the target
target: -1  # a receiver, a list of them, or null for no target
target_variable: null  # or the target's channel is another array
target_position_m: null  # or it is in line of sight, at [x, y, z]
pool: false  # true: each realisation draws its receivers from the file's
true_variable: null  # the true channel, if variable is only its estimate
grid: centred  # or fft, upward; used if the file has no frequencies_hz
spacing_hz: null  # null: system.bandwidth_hz over the number of subcarriers
frequencies: null  # the array that holds them; null: frequencies_hz, if the file has it
delays: null  # the array of delays, if the file holds the gains of paths
noise_power: null  # null: scale to a mean element gain of 1
reflection: 1.0
cross_section_m2: 1.0  # with system.power_dbm, in place of reflection
causal: null  # native, true or false; null: native for a simulator, otherwise false
simulator: null
fft_size: null  # DeepMIMO's number of all subcarriers; null: the file's number
subcarrier_indices: null  # a list, or the name of an array: steps of spacing_hz from the carrier
target_frame: array  # or simulator: the axes of target_position_m
pattern: null  # cosine or dipole: the elements that the channels are for, if it is known
