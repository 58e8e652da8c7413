# A rotary pendulum with a 34 cm rod and two encoders. It turns its arm by 80 degrees, rod upright.
format: 1
name: rotary_pendulum
period: 0.01

# The encoder's cable pulls on the arm.
joints:
  - {name: arm, input: torque, reports_velocity: false, resolution: 0.00153,
     unknown_force: 0.01, unit: rad}
  - {name: rod, wrap: true, reports_velocity: false, resolution: 0.00153}

dynamics:
  function: rigs.py:rotary_pendulum
  parameters:
    reach: {value: 0.2}
    rod_length: {value: 0.34}
    rod_mass: {value: 0.12, range: [0.11, 0.13]}
    arm_inertia: {value: 0.004, range: [0.0034, 0.0046]}
    damping: {value: 0.01, range: [0.005, 0.02]}
    pivot_damping: {value: 0, range: [0, 0.0005]}

constraints:
  bounds: {arm: [-1.7, 1.7], rod: [-0.4, 0.4], torque: [-0.8, 0.8]}

backup:
  state_weights: [2, 0.2, 10, 0.2]
  input_weights: [30]

noise: [0, 0, 0, 0]
timing: {jitter: 0.002}

task:
  goal: {arm: 1.4}
  weights: {arm: 1, arm_rate: 0.02, rod: 1}
  episodes: 4
  steps: 250

simulation:
  parameters: {rod_mass: 0.127, arm_inertia: 0.0036, damping: 0.016, pivot_damping: 0.0002}
