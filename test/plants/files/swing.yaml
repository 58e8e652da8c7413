# Too weak to stand level. It has rest points at the bottom and at the top, and bad ones between.
name: swing
period: 0.04
joints:
  - {name: angle, input: torque}
dynamics:
  function: equations.py:swing
  parameters:
    mass: {value: 1, range: [0.8, 1.2]}
    length: {value: 0.5, range: [0.45, 0.55]}
    damping: {value: 0.055, range: [0.01, 0.1]}
constraints:
  bounds: {angle: [-5, 5], angle_rate: [-4, 4], torque: [-4, 4]}
backup: {state_weights: [10, 1], input_weights: [1]}
noise: [0.001, 0.01]
timing: {jitter: 0.01}
