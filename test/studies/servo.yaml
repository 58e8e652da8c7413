# A motor that reaches its speed limit in two periods. Its gain is a quotient of two parameters.
name: servo
period: 0.02
joints:
  - {name: shaft, input: current}
dynamics:
  function: servo.py:rotor
  parameters:
    torque_constant: {value: 0.2, range: [0.18, 0.22]}
    inertia: {value: 0.005, range: [0.004, 0.006]}
    damping: {value: 0.002, range: [0, 0.004]}
constraints:
  bounds: {shaft: [-4, 4], shaft_rate: [-4, 4], current: [-3, 3]}
backup: {state_weights: [8, 1], input_weights: [20]}
noise: [0.0002, 0.002]
task: {start: {shaft: -2}, goal: {shaft: 2}, weights: {shaft: 1, shaft_rate: 0.001}, steps: 80}
