// Turns the arguments of an op into jobs and reductions, for either back end. Each method derives
// its plan from the one here.
//
// torch_sps/kernels/plan.py writes the records. Every tensor is checked before any is written.
#pragma once

#include <torch/csrc/stable/ops.h>
#include <torch/csrc/stable/tensor.h>
#include <torch/headeronly/core/ScalarType.h>
#include <torch/headeronly/util/BFloat16.h>
#include <torch/headeronly/util/Exception.h>
#include <torch/headeronly/util/Half.h>

#include <algorithm>
#include <map>
#include <utility>
#include <vector>

#include "elements.h"

namespace torch_sps {

using torch::headeronly::BFloat16;
using torch::headeronly::Half;
using torch::headeronly::ScalarType;
using torch::stable::Tensor;
using Tensors = std::vector<Tensor>;

// Every op takes these. The method's plan says what the lists hold.
struct Arguments {
  Tensors params, state, grads, operands;
  Tensor plan;
  std::vector<double> rates, taus;
  std::vector<int64_t> counts;
};

// One tensor's part in a table.
struct Source {
  int job, operator_index;
  Slices slices;
};

// A value for each slice, reduced from one tensor or, under a joint operator, from several.
template <class T>
struct Table {
  Quantity quantity;
  int stage;  // it may need the tables of all earlier stages
  int64_t count;
  std::vector<Source> sources;
  T* values = nullptr;
};

// A parameter's shape, read once: every question to a tensor crosses torch's C interface.
struct Form {
  torch::headeronly::IntHeaderOnlyArrayRef sizes, strides;
  int64_t size;

  explicit Form(const Tensor& t) : sizes(t.sizes()), strides(t.strides()), size(t.numel()) {}

  bool is_dense() const {
    for (int64_t filled = 1; filled < size;) {
      size_t dim = 0;
      while (dim < sizes.size() && (sizes[dim] == 1 || strides[dim] != filled)) ++dim;
      if (dim == sizes.size()) return false;
      filled *= sizes[dim];
    }
    return true;
  }

  bool fits(const Tensor& other) const {
    if (!other.sizes().equals(sizes)) return false;
    const auto theirs = other.strides();
    for (size_t dim = 0; size > 0 && dim < sizes.size(); ++dim) {
      if (sizes[dim] > 1 && theirs[dim] != strides[dim]) return false;
    }
    return true;
  }
};

// A back end reduces the tables stage by stage, and then sweeps over the jobs.
template <class Job_>
class Plan {
 public:
  using Job = Job_;
  using Stored = typename Job::Stored;
  using T = typename Job::T;
  template <class Lanes>
  using Element = typename Job::template Element<Lanes>;

  std::vector<Job> jobs;
  std::vector<Operator<T>> operators;
  std::vector<Table<T>> tables;
  int stages = 0;

  int32_t device() const { return device_; }

  // Memory on the parameters' device, from torch's allocator, that lives as long as the plan.
  template <class U>
  U* scratch(int64_t count) {
    scratch_.push_back(torch::stable::new_empty(in_.params[0], {count}, type_of<U>()));
    return static_cast<U*>(scratch_.back().mutable_data_ptr());
  }

 protected:
  const Arguments& in_;

  Plan(const Arguments& arguments, Pass pass)
      : in_(arguments), pass_(pass), device_(in_.params[0].get_device_index()) {
    STD_TORCH_CHECK(in_.plan.is_cpu() && in_.plan.is_contiguous() &&
                        in_.plan.scalar_type() == ScalarType::Double,
                    "the plan must be a contiguous float64 tensor on the CPU");
    STD_TORCH_CHECK(in_.grads.size() == in_.params.size(),
                    "expected one gradient for each parameter");
    record_ = static_cast<const double*>(in_.plan.const_data_ptr());
    records_end_ = record_ + in_.plan.numel();
    jobs.reserve(in_.params.size()), operators.reserve(in_.state.size());
  }

  [[gnu::always_inline]] double number() {
    STD_TORCH_CHECK(record_ < records_end_, "the plan is too short");
    return *record_++;
  }

  int64_t integer() { return static_cast<int64_t>(number()); }

  Slices slices() { return {integer(), integer(), integer(), integer()}; }

  T* next_state(const Form& param) { return data_like<T>(in_.state.at(next_state_++), param); }

  T* next_scalar_state() {
    const Tensor& scalar = in_.state.at(next_state_++);
    STD_TORCH_CHECK(scalar.numel() == 1, "a threshold must be one number");
    return data<T>(scalar);
  }

  // The look-ahead needs no resolvent, and is not given their operands.
  const T* operand_like(int64_t index, const Form& param) const {
    if (index < 0 || pass_ == kLookAhead) return nullptr;
    return data_like<const T>(in_.operands.at(index), param);
  }

  const double* read_rates(size_t per_group) {
    const int64_t group = integer();
    STD_TORCH_CHECK(group >= 0 && (group + 1) * per_group <= in_.rates.size(),
                    "the plan names a missing group");
    return &in_.rates[group * per_group];
  }

  // Starts the next job, with what it has under every method.
  Job& read_job(const Form& param) {
    const Tensor &stored = in_.params[jobs.size()], &grad = in_.grads[jobs.size()];
    const int64_t operator_count = integer();
    STD_TORCH_CHECK(param.is_dense(), "a parameter has gaps or overlaps in memory");
    STD_TORCH_CHECK(operator_count >= 0 && operator_count <= kMaxOperators, "too many operators");
    Job& job = jobs.emplace_back();
    job.size = param.size;
    job.param = data<Stored>(stored);
    if (grad.numel()) {
      if (std::is_same_v<Stored, T> || grad.scalar_type() == type_of<Stored>())
        job.grad.alike = data_like<const Stored>(grad, param);
      else
        job.grad.wider = data_like<const T>(grad, param);
    }
    job.first_operator = static_cast<int>(operators.size());
    job.operator_count = static_cast<int>(operator_count);
    return job;
  }

  struct Extras {
    int64_t table;
    double c;  // with all its digits
  };

  // Adds an operator to the job being read.
  Extras read_operator(const Form& param) {
    Operator<T>& op = operators.emplace_back();
    op.kind = static_cast<Kind>(integer());
    op.a = number(), op.a_each = operand_like(integer(), param);
    op.b = number(), op.b_each = operand_like(integer(), param);
    const double c = number();
    op.c = c;
    const int64_t table = integer();
    op.holds_bound = integer();
    const int64_t index_operand = integer();
    op.slices = slices();
    op.dual = next_state(param);
    STD_TORCH_CHECK(op.kind >= kSupplied && op.kind <= kCone, "unknown operator kind");
    if (index_operand >= 0 && pass_ != kLookAhead) {
      const Tensor& index = in_.operands.at(index_operand);
      STD_TORCH_CHECK(index.is_contiguous() && index.numel() > param.size + op.slices.count,
                      "the index groups do not match their parameter");
      op.slices.labels = data<const int64_t>(index);
      op.slices.offsets = op.slices.labels + param.size;
      op.slices.members = op.slices.offsets + op.slices.count + 1;
    }
    return {table, c};
  }

  // Makes the job being read one of the sources of a table.
  void add_source(int64_t table_number, Quantity quantity, int stage, int position,
                  const Slices& slices) {
    const int64_t size = jobs.back().size;
    if (pass_ == kLookAhead || size == 0) return;
    const auto [entry, is_new] = table_of_.try_emplace({table_number, quantity}, tables.size());
    if (is_new) tables.push_back({quantity, stage, slices.count, {}});
    Table<T>& table = tables[entry->second];
    const bool tiles = slices.count * slices.across * slices.run == size && slices.kept > 0 &&
                       slices.count % slices.kept == 0;
    STD_TORCH_CHECK((slices.labels || tiles) && slices.count == table.count,
                    "the slices do not match their parameter");
    table.sources.push_back({static_cast<int>(jobs.size()) - 1, position, slices});
  }

  // Gives the tables memory. `steps_of(job, position)` is where a table of τ·s is looked up.
  template <class StepsOf>
  void finish(StepsOf steps_of) {
    STD_TORCH_CHECK(record_ == records_end_ && next_state_ == in_.state.size(),
                    "the plan does not match the tensors");
    int64_t total = 0;
    for (const Table<T>& table : tables) {
      stages = std::max(stages, table.stage + 1);
      total += table.count + 1;  // one more for a cone's bound
    }
    T* next = total ? scratch<T>(total) : nullptr;
    for (Table<T>& table : tables) {
      table.values = next;
      next += table.count + 1;
      for (const Source& source : table.sources) {
        Job& job = jobs[source.job];
        if (table.quantity == kResolventStep) {
          steps_of(job, source.operator_index) = table.values;
        } else {
          operators[job.first_operator + source.operator_index].squares = table.values;
        }
      }
    }
  }

 private:
  const Pass pass_;
  const int32_t device_;
  const double *record_, *records_end_;
  size_t next_state_ = 0;
  std::map<std::pair<int64_t, Quantity>, size_t> table_of_;
  Tensors scratch_;

  template <class U>
  static constexpr ScalarType type_of() {
    return torch::headeronly::CppTypeToScalarType<std::remove_const_t<U>>::value;
  }

  template <class U>
  U* data(const Tensor& tensor) const {
    STD_TORCH_CHECK(tensor.scalar_type() == type_of<U>(), "a tensor has the wrong dtype");
    STD_TORCH_CHECK(tensor.get_device_index() == device(), "all tensors must be on one device");
    if constexpr (std::is_const_v<U>) {
      return static_cast<U*>(tensor.const_data_ptr());
    } else {
      return static_cast<U*>(tensor.mutable_data_ptr());
    }
  }

  // The kernels walk through memory, so a tensor must be laid out just as its parameter is.
  template <class U>
  U* data_like(const Tensor& tensor, const Form& param) const {
    STD_TORCH_CHECK(param.fits(tensor), "a tensor differs from its parameter in shape or strides");
    return data<U>(tensor);
  }
};

}  // namespace torch_sps
