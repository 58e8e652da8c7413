cmake_minimum_required(VERSION 3.16)
project(safempc_ros)

option(INTERFACES_ONLY "Build only the messages, as a pip installation does on first use" OFF)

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

install(DIRECTORY config gazebo launch msg srv DESTINATION share/${PROJECT_NAME}
  PATTERN __pycache__ EXCLUDE)

# One small script per entry point, for `ros2 run`.
foreach(node controller gazebo_bridge guard learner markers plant recorder safempc)
  set(module nodes.${node})
  if(node STREQUAL "safempc")
    set(module cli)
  elseif(node STREQUAL "controller")
    set(module nodes.controller.node)
  endif()
  file(GENERATE OUTPUT "${CMAKE_BINARY_DIR}/entry/${node}" CONTENT
    "#!${Python3_EXECUTABLE}\nfrom safempc_ros.${module} import main\n\nraise SystemExit(main())\n")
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
# also installs an empty __init__.py, which CMake would take to be up to date.
ament_get_python_install_dir(python_dir)
install(CODE "file(REMOVE \"\$ENV{DESTDIR}\${CMAKE_INSTALL_PREFIX}/${python_dir}/${PROJECT_NAME}/__init__.py\")")
install(DIRECTORY ${PROJECT_NAME} DESTINATION "${python_dir}" PATTERN __pycache__ EXCLUDE)
