# A two-link arm in a vertical plane. It lifts an unknown payload.
format: 1
name: arm
period: 0.05

# The equations have no cables, which may pull on each joint.
joints:
  - {name: shoulder, input: shoulder_torque, unknown_force: 0.2, unit: rad}
  - {name: elbow, input: elbow_torque, unknown_force: 0.1, unit: rad}

dynamics:
  function: safempc_ros.plants.library:two_link_arm
  parameters:
    length: {value: 0.4}
    elbow_mass: {value: 1.0}
    tip_mass: {value: 1.0}
    payload: {value: 0, range: [0, 0.3], unit: kg}
    friction: {value: 0.1, range: [0.05, 0.3], unit: N m s}

constraints:
  bounds:
    shoulder: [-1, 1]
    shoulder_rate: [-3, 3]
    elbow: [-1.2, 1.2]
    elbow_rate: [-4, 4]
    shoulder_torque: [-18, 18]
    elbow_torque: [-8, 8]
  halfspaces:
    # The forearm stays below the horizontal.
    - {coefficients: {shoulder: 1, elbow: 1}, limit: 1.57}

backup:
  state_weights: [40, 4, 20, 1]
  input_weights: [0.3, 0.8]

noise: [0.0005, 0.0025, 0.0005, 0.0025]

task:
  goal: {shoulder: 0.6, elbow: 0.7}
  weights: {shoulder: 1, shoulder_rate: 0.03, elbow: 1, elbow_rate: 0.03}
  cost_weights: {shoulder: 1, elbow: 1}
  episodes: 5
  steps: 50

simulation:
  parameters: {payload: 0.2, friction: 0.2}
