# At rest its friction has a time constant of a twentieth of the period.
name: sticky_wheel
period: 0.02
joints:
  - {name: wheel, input: torque}
dynamics:
  function: equations.py:sticky_wheel
  parameters:
    inertia: {value: 0.03, range: [0.027, 0.034]}
constraints:
  bounds: {wheel: [-2.5, 2.5], wheel_rate: [-15, 15], torque: [-4, 4]}
backup: {state_weights: [10, 1], input_weights: [5]}
noise: [0.0002, 0.03]
task: {goal: {wheel: 0.8}, steps: 100}
