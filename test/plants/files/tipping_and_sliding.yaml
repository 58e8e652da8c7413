# The body strays far from some rest points, and one limit is near. The slider rests anywhere.
name: tipping_and_sliding
period: 0.02
joints:
  - {name: lean, input: torque}
  - {name: slide, input: force}
dynamics:
  function: equations.py:tipping_and_sliding
  parameters:
    weight: {value: 6, range: [4, 8], varies: true}
    overhang: {value: 10, range: [7, 13]}
    motor: {value: 4, range: [2.8, 5.2]}
    drag: {value: 0.5}
constraints:
  bounds:
    lean: [-0.2, 0.6]
    lean_rate: [-2, 2]
    slide: [-1, 1]
    slide_rate: [-2, 2]
    torque: [-3, 3]
    force: [-10, 10]
backup: {state_weights: [10, 1, 25, 4], input_weights: [1, 1]}
noise: [0.0005, 0.005, 0.0005, 0.005]
