cmake_minimum_required(VERSION 3.20)
project(safempc_ros)

option(INTERFACES_ONLY "Build only the messages, as a pip installation does on first use" OFF)

if("$ENV{ROS_DISTRO}" MATCHES "^[a-i]")
  message(FATAL_ERROR "safempc_ros needs ROS 2 Jazzy or later, and $ENV{ROS_DISTRO} is sourced")
endif()

find_package(ament_cmake REQUIRED)
find_package(rosidl_default_generators REQUIRED)
find_package(builtin_interfaces REQUIRED)
find_package(std_msgs REQUIRED)

file(GLOB interfaces RELATIVE "${CMAKE_CURRENT_SOURCE_DIR}" CONFIGURE_DEPENDS msg/*.msg srv/*.srv)
rosidl_generate_interfaces(${PROJECT_NAME} ${interfaces} DEPENDENCIES builtin_interfaces std_msgs)
ament_export_dependencies(rosidl_default_runtime)

if(INTERFACES_ONLY)
  ament_package()
  return()
endif()

set(not_compiled PATTERN __pycache__ EXCLUDE PATTERN "*.pyc" EXCLUDE)
install(DIRECTORY config gazebo launch msg srv DESTINATION share/${PROJECT_NAME}
  ${not_compiled})

# `ros2 launch` reads the launch files with the system's Python, whichever one built this. So the
# workspace's setup script shows it what pip put into the virtual environment.
execute_process(OUTPUT_VARIABLE added_packages OUTPUT_STRIP_TRAILING_WHITESPACE
  COMMAND "${Python3_EXECUTABLE}" -c
  "import sys, sysconfig; print(sysconfig.get_path('platlib') * (sys.prefix != sys.base_prefix))")
if(added_packages)
  set(hook "${CMAKE_CURRENT_BINARY_DIR}/hooks/virtual_environment")
  file(WRITE "${hook}.dsv" "append-non-duplicate;PYTHONPATH;${added_packages}\n")
  ament_environment_hooks("${hook}.dsv")
endif()
execute_process(RESULT_VARIABLE incomplete ERROR_QUIET
  COMMAND "${Python3_EXECUTABLE}" -c "import casadi, daqp, mcap, rosbags")
if(incomplete)
  message(WARNING "${Python3_EXECUTABLE} lacks the packages of requirements-colcon.txt, so the "
    "nodes will not start. See docs/install.md.")
endif()

# One small script per entry point, for `ros2 run`. Each is executable where it is generated, since
# --symlink-install only links to it.
foreach(node controller gazebo_bridge guard learner markers observer plant recorder safempc)
  set(module nodes.${node})
  if(node STREQUAL "safempc")
    set(module cli)
  elseif(node STREQUAL "controller")
    set(module nodes.controller.node)
  endif()
  file(GENERATE OUTPUT "${CMAKE_BINARY_DIR}/entry/${node}" CONTENT
    "#!${Python3_EXECUTABLE}\nfrom safempc_ros.${module} import main\n\nraise SystemExit(main())\n"
    FILE_PERMISSIONS OWNER_READ OWNER_WRITE OWNER_EXECUTE GROUP_READ GROUP_EXECUTE WORLD_READ
    WORLD_EXECUTE)
  install(PROGRAMS "${CMAKE_BINARY_DIR}/entry/${node}" DESTINATION lib/${PROJECT_NAME})
endforeach()
install(PROGRAMS "${CMAKE_BINARY_DIR}/entry/safempc" DESTINATION bin)

if(BUILD_TESTING)
  find_package(ament_cmake_pytest REQUIRED)
  # Run from the build folder, so that the installed package is the one under test.
  foreach(area core loop plants learning bringup)
    ament_add_pytest_test(${area} test/${area} TIMEOUT 900 WORKING_DIRECTORY "${CMAKE_BINARY_DIR}")
  endforeach()
endif()

ament_package()

# ament_python_install_package clashes with the generated package of the same name. The generator
# also installs an empty __init__.py, which CMake would take to be up to date. Links replace it anyway,
# and are all made before this removal would run.
ament_get_python_install_dir(python_dir)
if(NOT AMENT_CMAKE_SYMLINK_INSTALL)
  install(CODE "file(REMOVE \"\$ENV{DESTDIR}\${CMAKE_INSTALL_PREFIX}/${python_dir}/${PROJECT_NAME}/__init__.py\")")
endif()
install(DIRECTORY ${PROJECT_NAME} DESTINATION "${python_dir}" ${not_compiled})
