# Wide ranges, and a speed limit that one full step would break.
name: spindle
period: 0.02
joints:
  - {name: shaft, input: current}
dynamics:
  function: drives.py:spindle
  parameters:
    motor: {value: 0.4, range: [0.32, 0.48]}
    inertia: {value: 0.02, range: [0.014, 0.026]}
    drag: {value: 0.01, range: [0, 0.03]}
constraints:
  bounds: {shaft: [-2, 2], shaft_rate: [-2.5, 2.5], current: [-5, 5]}
backup: {state_weights: [10, 1], input_weights: [8]}
noise: [0.0002, 0.002]
timing: {jitter: 0.004}
task: {start: {shaft: -1}, goal: {shaft: 1}, weights: {shaft: 1, shaft_rate: 0.001}, steps: 80}
