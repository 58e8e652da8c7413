# An example for a cart-pole whose hardware interface offers effort on `slider`.
# Spawn both controllers, then: ros2 launch safempc_ros robot.launch.py plant:=FILE
controller_manager:
  ros__parameters:
    # A command waits up to one cycle, so count that in the plant file's timing.
    update_rate: 500
    joint_state_broadcaster:
      type: joint_state_broadcaster/JointStateBroadcaster
    effort_controller:
      type: forward_command_controller/ForwardCommandController

effort_controller:
  ros__parameters:
    # The plant file's driven joints, in its order.
    joints: [slider]
    interface_name: effort
