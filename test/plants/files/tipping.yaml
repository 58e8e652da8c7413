# At its heaviest it falls slowly from starts that it survives while the weight keeps jumping.
name: tipping
period: 0.02
joints:
  - {name: lean, input: torque}
dynamics:
  function: equations.py:tipping
  parameters:
    weight: {value: 6, range: [4, 8], varies: true}
    overhang: {value: 10, range: [7, 13]}
    motor: {value: 4, range: [2.8, 5.2]}
    drag: {value: 0.5, range: [0.3, 0.7]}
constraints:
  bounds: {lean: [-0.6, 0.6], lean_rate: [-2, 2], torque: [-3, 3]}
backup: {state_weights: [10, 1], input_weights: [1]}
noise: [0.0005, 0.005]
