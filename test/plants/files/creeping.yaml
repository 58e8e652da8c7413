# Its slowest time constant is 40 s, or 20,000 periods.
name: creeping
period: 0.002
joints:
  - {name: shaft, input: torque}
dynamics:
  function: drives.py:creeping
  parameters:
    friction: {value: 0.4, range: [0.2, 0.6]}
    inertia: {value: 0.1, range: [0.08, 0.12]}
constraints:
  bounds: {shaft: [-3, 3], shaft_rate: [-4, 4], torque: [-3, 3]}
backup: {gain: [[-1.5, -0.8]]}
noise: [0.0003, 0.005]
