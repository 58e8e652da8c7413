# A 0.9 kg quadrotor in a vertical plane. It crosses a room and descends to 40 cm above the floor.
format: 1
name: planar_quadrotor
period: 0.025

# Each input belongs to a joint, so the two thrusts, in newtons, stand as those of y and height.
# Each may be a little off, by its battery or near the floor.
joints:
  - {name: y, input: port, unknown_force: 0.03, unit: m}
  - {name: height, input: starboard, unknown_force: 0.03, unit: m}
  - {name: roll, unit: rad}

dynamics:
  function: rigs.py:planar_quadrotor
  parameters:
    span: {value: 0.25}
    mass: {value: 0.9, range: [0.82, 1.0]}
    inertia: {value: 0.008, range: [0.007, 0.01]}
    drag: {value: 0.1, range: [0, 0.3]}

constraints:
  bounds: {y: [-3, 3], height: [0.15, 2.5], roll: [-0.7, 0.7], port: [0.5, 9], starboard: [0.5, 9]}

backup:
  setpoint: {height: 1.3}
  state_weights: [2, 1, 10, 2, 4, 0.1]
  input_weights: [0.3, 0.3]

# A little less than its weight.
stop_command: [3.8, 3.8]
noise: [0.002, 0.02, 0.002, 0.02, 0.004, 0.01]

task:
  start: {y: -1.5, height: 1.5}
  goal: {y: 2, height: 0.4}
  weights: {y: 1, y_rate: 0.05, height: 1, height_rate: 0.05, roll: 0.2}
  episodes: 4
  steps: 160

simulation:
  parameters: {mass: 0.97, inertia: 0.0092, drag: 0.22}
