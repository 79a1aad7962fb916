# See unfolded_isac/structured/courses.py.
loaded line, concave:
  legs:
  - iterations: 22
    kinds: [mixed, mixed, aimed, mixed]
    timing: {halved_at: 0.22, decided_at: 0.35, soft_until: 0.3}
    factors:
      step: [0.981, 0.608]
      momentum: [1.778, 1.145]
      braking: [0.397, 2.123]
      trust: [0.945, 1.222]
      jump_curvature: [0.148, 0.079]
      over_relaxation: [0.73, 2.426]
      price_damping: [2.728, 0.373]
      soft_weight: [0.297, 1.035]
      softness: [1.999, 1.731]
  - iterations: 18
    kinds: [spread, mixed]
    timing: {halved_at: 0.2, decided_at: 0.3, soft_until: 0.3, rejoin_delay: 7}
    factors:
      step: [1.393, 0.525]
      momentum: [1.108, 0.786]
      braking: [2.839, 0.868]
      trust: [1.316, 0.928]
      jump_curvature: [0.266, 0.101]
      over_relaxation: [1.439, 0.894]
      price_damping: [1.655, 0.509]
      soft_weight: [1.214, 0.197]
      softness: [0.372, 1.68]
  cheap: 0.12
  pace: 1
loaded line, linear:
  legs:
  - iterations: 17
    kinds: [aimed, aimed, aimed, aimed, aimed, aimed, aimed, mixed]
    timing: {halved_at: 0.05, decided_at: 0.35, soft_until: 0.3, jumps_from: 0.1}
    factors:
      step: [1.282, 0.69]
      momentum: [1.707, 1.029]
      braking: [0.958, 1.113]
      trust: [1.018, 0.75]
      jump_curvature: [1.262, 0.026]
      over_relaxation: [3.95, 0.468]
      price_damping: [2.076, 1.936]
      soft_weight: [1.055, 3.915]
      softness: [1.263, 1.389]
  - iterations: 17
    kinds: [mixed, spread]
    timing: {halved_at: 0.2, decided_at: 0.35, soft_until: 0.3, rejoin_delay: 7}
    factors:
      step: [1.548, 1.297]
      momentum: [0.628, 0.885]
      braking: [0.401, 1.038]
      trust: [0.948, 0.328]
      jump_curvature: [0.25, 0.08]
      over_relaxation: [2.916, 2.268]
      price_damping: [0.576, 0.881]
      soft_weight: [2.196, 0.62]
      softness: [0.396, 2.327]
  cheap: 0.33
  pace: 1
clutter, concave:
  legs:
  - iterations: 19
    kinds: [mixed]
    timing: {halved_at: 0.15, decided_at: 0.34, soft_until: 0.32}
    factors:
      step: [3.18, 2.029]
      momentum: [0.94, 1.194]
      braking: [2.666, 1.156]
      trust: [0.693, 4.819]
      jump_curvature: [0.376, 0.517]
      over_relaxation: [1.461, 2.365]
      price_damping: [0.525, 0.875]
      soft_weight: [0.746, 0.794]
      softness: [1.068, 1.093]
  - iterations: 21
    kinds: [aimed, mixed, spread, mixed]
    timing: {halved_at: 0.15, decided_at: 0.3, soft_until: 0.34, rejoin_delay: 6}
    factors:
      step: [1.07, 1.449]
      momentum: [0.821, 1.067]
      braking: [0.581, 1.483]
      trust: [1.603, 1.757]
      jump_curvature: [1.471, 0.298]
      over_relaxation: [1.35, 0.772]
      price_damping: [0.252, 1.023]
      soft_weight: [0.914, 2.145]
      softness: [0.789, 0.948]
  cheap: 0.12
  pace: 1
clutter, linear:
  legs:
  - iterations: 30
    kinds: [aimed, aimed, aimed, aimed]
    timing: {halved_at: 0.1, decided_at: 0.25, soft_until: 0.28}
    factors:
      step: [1.405, 0.428]
      momentum: [0.836, 1.013]
      braking: [0.576, 1.806]
      trust: [0.774, 1.738]
      jump_curvature: [3.496, 0.317]
      over_relaxation: [0.742, 2.467]
      price_damping: [0.286, 1.253]
      soft_weight: [1.206, 1.725]
      softness: [1.299, 0.884]
  - iterations: 10
    kinds: [mixed, spread]
    timing: {halved_at: 0.2, decided_at: 0.3, soft_until: 0.31, rejoin_delay: 6}
    factors:
      step: [0.983, 0.699]
      momentum: [1.244, 0.934]
      braking: [1.114, 0.577]
      trust: [0.786, 1.336]
      jump_curvature: [0.469, 1.048]
      over_relaxation: [1.228, 7.336]
      price_damping: [0.587, 1.867]
      soft_weight: [2.921, 1.361]
      softness: [0.902, 0.383]
  cheap: 0.3
  pace: 2
limit:
  legs:
  - iterations: 40
    kinds: [mixed, aimed, mixed, aimed]
    timing: {halved_at: 0.2, decided_at: 0.35, soft_until: 0.25}
    factors:
      step: [0.695, 1.299]
      momentum: [0.595, 0.571]
      braking: [2.928, 1.278]
      trust: [1.382, 0.658]
      jump_curvature: [3.739, 0.687]
      over_relaxation: [0.071, 0.258]
      price_damping: [22.921, 5.654]
      soft_weight: [0.207, 1.288]
      softness: [0.612, 0.294]
  cheap: 0.0
  pace: 1
feeds and limit:
  legs:
  - iterations: 40
    kinds: [mixed, mixed]
    timing: {halved_at: 0.15, decided_at: 0.15, soft_until: 0.3}
    factors:
      step: [5.962, 0.281]
      momentum: [1.073, 1.043]
      braking: [0.428, 0.656]
      trust: [1.656, 7.923]
      jump_curvature: [0.63, 0.357]
      over_relaxation: [0.155, 0.129]
      price_damping: [1.775, 7.185]
      soft_weight: [0.416, 0.097]
      softness: [0.647, 0.813]
  cheap: 0.0
  pace: 3
clutter on the line, concave:
  legs:
  - iterations: 18
    kinds: [mixed]
    timing: {halved_at: 0.15, decided_at: 0.34, soft_until: 0.32}
    factors:
      step: [3.18, 2.029]
      momentum: [0.94, 1.194]
      braking: [2.666, 1.156]
      trust: [0.693, 4.819]
      jump_curvature: [0.376, 0.517]
      over_relaxation: [1.461, 2.365]
      price_damping: [0.525, 0.875]
      soft_weight: [0.746, 0.794]
      softness: [1.068, 1.093]
  - iterations: 12
    kinds: [aimed, mixed, spread, mixed]
    timing: {halved_at: 0.15, decided_at: 0.3, soft_until: 0.34, rejoin_delay: 6}
    factors:
      step: [1.07, 1.449]
      momentum: [0.821, 1.067]
      braking: [0.581, 1.483]
      trust: [1.603, 1.757]
      jump_curvature: [1.471, 0.298]
      over_relaxation: [1.35, 0.772]
      price_damping: [0.252, 1.023]
      soft_weight: [0.914, 2.145]
      softness: [0.789, 0.948]
  cheap: 0.12
  pace: 2
