// Connects a model in Gazebo Harmonic to the bridge node.
#include <gz/plugin/Register.hh>
#include <gz/sim/Joint.hh>
#include <gz/sim/Link.hh>
#include <gz/sim/Model.hh>
#include <gz/sim/System.hh>
#include <gz/sim/Util.hh>
#include <gz/sim/components/JointForceCmd.hh>
#include <gz/sim/components/JointPosition.hh>
#include <gz/sim/components/JointPositionReset.hh>
#include <gz/sim/components/JointVelocity.hh>
#include <gz/sim/components/JointVelocityReset.hh>

#include "link.hh"

namespace safempc {

namespace sim = gz::sim;
namespace parts = gz::sim::components;

// It has no PostUpdate, which would cost two thread switches per step.
class Bridge : public sim::System,
               public sim::ISystemConfigure,
               public sim::ISystemPreUpdate,
               public sim::ISystemReset {
 public:
  void Configure(const sim::Entity &model, const std::shared_ptr<const sdf::Element> &plugin,
                 sim::EntityComponentManager &world, sim::EventManager &) override {
    link_.Connect(plugin->Clone());
    for (const auto &joint : link_.joints) {
      joints_.push_back(sim::Model(model).JointByName(world, joint.name));
      if (joints_.back() == sim::kNullEntity) Fail("the model has no joint '" + joint.name + "'");
      const auto child = sim::Joint(joints_.back()).ChildLinkName(world);
      links_.emplace_back(sim::Model(model).LinkByName(world, child.value_or("")));
    }
  }

  void PreUpdate(const sim::UpdateInfo &info, sim::EntityComponentManager &world) override {
    link_.SetPaused(info.paused);
    if (info.paused) {
      usleep(kPausedMicroseconds);
      return;
    }
    auto &shared = link_.joints;
    for (size_t k = 0; k < joints_.size(); k++) {
      shared[k].position = Read<parts::JointPosition>(world, k);
      shared[k].velocity = Read<parts::JointVelocity>(world, k);
    }
    const bool placing = link_.BeforeStep(std::chrono::nanoseconds(info.simTime).count());
    for (size_t k = 0; k < joints_.size(); k++) {
      if (placing) {
        world.SetComponentData<parts::JointPositionReset>(joints_[k], {shared[k].position});
        world.SetComponentData<parts::JointVelocityReset>(joints_[k], {shared[k].velocity});
      }
      world.SetComponentData<parts::JointForceCmd>(joints_[k], {shared[k].force});
      if (shared[k].carried > 0) Carry(world, k);
    }
  }

  void Reset(const sim::UpdateInfo &, sim::EntityComponentManager &) override { link_.Rewind(); }

 private:
  // The world has no speed limit of its own, so a pause would spin.
  static constexpr int kPausedMicroseconds = 5000;

  void Carry(sim::EntityComponentManager &world, size_t k) {
    const Joint &joint = link_.joints[k];
    const gz::math::Vector3d lift(0, 0, joint.carried * kGravity);
    const gz::math::Vector3d centre(joint.centre[0], joint.centre[1], joint.centre[2]);
    const auto arm = sim::worldPose(links_[k].Entity(), world).Rot() * centre;
    links_[k].AddWorldWrench(world, lift, arm.Cross(lift));
  }

  // The physics fills in only the components that exist, and a reset removes them.
  template <typename Part>
  double Read(sim::EntityComponentManager &world, size_t k) {
    const auto &values = world.ComponentDefault<Part>(joints_[k])->Data();
    if (values.empty() && link_.Moving())
      Fail("the physics engine cannot move joint '" + link_.joints[k].name + "'");
    return values.empty() ? 0.0 : values[0];
  }

  Link link_;
  std::vector<sim::Entity> joints_;
  std::vector<sim::Link> links_;
};

}  // namespace safempc

GZ_ADD_PLUGIN(safempc::Bridge, gz::sim::System, gz::sim::ISystemConfigure,
              gz::sim::ISystemPreUpdate, gz::sim::ISystemReset)
