# With a light load the gain feeds the belt's swing. Friction damps only a small one.
name: belt
period: 0.01
joints:
  - {name: motor, input: force}
  - {name: load}
dynamics:
  function: drives.py:belt
  parameters:
    stiffness: {value: 100, range: [90, 110]}
    load: {value: 1, range: [0.7, 1.3]}
    friction: {value: 0.015, range: [0.012, 0.018]}
constraints:
  bounds: {motor: [-1, 1], load: [-1, 1], motor_rate: [-2, 2], load_rate: [-2, 2], force: [-20, 20]}
  halfspaces:
    - {coefficients: {motor: 1, load: -1}, limit: 0.04}
    - {coefficients: {motor: -1, load: 1}, limit: 0.04}
backup: {state_weights: [16, 1, 16, 1], input_weights: [1]}
noise: [0.00005, 0.001, 0.00005, 0.001]
timing: {jitter: 0.002}
