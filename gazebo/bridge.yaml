# For ros_gz_bridge. When a run starts, the names in capitals are filled in, the last entry is
# repeated for each driven joint, and the ROS names get the namespace.
- ros_topic_name: clock
  gz_topic_name: /world/WORLD/clock
  ros_type_name: rosgraph_msgs/msg/Clock
  gz_type_name: gz.msgs.Clock
  direction: GZ_TO_ROS
- ros_topic_name: joint_states
  gz_topic_name: /world/WORLD/model/MODEL/joint_state
  ros_type_name: sensor_msgs/msg/JointState
  gz_type_name: gz.msgs.Model
  direction: GZ_TO_ROS
- ros_topic_name: commands/JOINT
  gz_topic_name: /model/MODEL/joint/JOINT/cmd_force
  ros_type_name: std_msgs/msg/Float64
  gz_type_name: gz.msgs.Double
  direction: ROS_TO_GZ
