# The gain barely pulls the strongest cogging over the cog beside its rest point.
name: cogging
period: 0.01
joints:
  - {name: shaft, input: torque}
dynamics:
  function: drives.py:cogging
  parameters:
    cogging: {value: 0.1, range: [0.05, 0.15]}
    inertia: {value: 0.02, range: [0.018, 0.022]}
constraints:
  bounds: {shaft: [-3, 3], shaft_rate: [-8, 8], torque: [-1, 1]}
backup: {state_weights: [2, 0.2], input_weights: [1]}
noise: [0.0003, 0.02]
timing: {jitter: 0.002}
