// Reads the plan that torch_sps/adamw/_fused.py writes.
//
// state:  for each parameter its float32 copy (if stored in 16 bits), the two moments, amsgrad's
//         maximum, and the duals. A budget's threshold follows the first of its duals.
// rates:  for each group lr, β₁, β₂, eps, weight decay, the gradient's factor, and the optimism
// taus:   for each parameter with operators, the floor under √v̂, then each operator's τ, reach
//         and carry, and for a budget the range of its weights and its former share
// counts: for each parameter, the gradients seen, with this one
#pragma once

#include "../plan.h"
#include "adamw/element.h"
#include "adamw/runs.h"

namespace torch_sps {

// So many entries or slices of some tensors are to be zero.
template <class T>
struct Budget {
  // The stage of a budget on entries or runs, which is its tensors' only operator and sweeps them.
  static constexpr int kLastStage = -1;

  struct Part {
    int job, op;   // indices into the plan
    int64_t size;  // how many scores it has
  };

  int64_t zeros, count;  // the count of steps seeds the CPU's sample
  double former_share;   // of zeros at the last step, or 0. It only guides the CPU's search
  int stage;             // of the reduction that gives the scores of slices
  Kind kind;
  Runs runs{};
  T* threshold = nullptr;  // on entries: the root of the highest score that went at the last step
  int64_t size = 0;
  std::vector<Part> parts{};

  int64_t losers() const { return size / runs.m * (runs.m - runs.n); }
  bool takes_all_losers() const { return kind == kRuns && zeros == losers(); }
};

template <class Stored>
class AdamWPlan : public Plan<AdamWJob<Stored>> {
 public:
  using T = Real<Stored>;
  std::vector<Budget<T>> budgets;

  AdamWPlan(const Arguments& in, Pass pass) : Plan<AdamWJob<Stored>>(in, pass) {
    STD_TORCH_CHECK(in.counts.size() == in.params.size(), "expected one count for each parameter");
    for (size_t index = 0; index < in.params.size(); ++index) read(in, index);
    STD_TORCH_CHECK(next_tau_ == in.taus.size(), "the taus do not match the operators");
    for (const Budget<T>& budget : budgets) {
      STD_TORCH_CHECK(budget.zeros >= 0 && budget.zeros <= budget.losers(),
                      "a budget exceeds its tensors");
    }
    this->finish([this](AdamWJob<Stored>& job, int k) -> auto& {
      return this->operators[job.first_operator + k].tau_by_slice;
    });
  }

  bool is_swept_by_a_budget(const AdamWJob<Stored>& job) const {
    if (job.operator_count == 0) return false;
    const Kind kind = this->operators[job.first_operator].kind;
    return kind == kEntries || kind == kRuns;
  }

 private:
  static constexpr size_t kRatesPerGroup = 7;
  size_t next_tau_ = 0;
  std::map<int64_t, size_t> budget_of_table_;

  void read(const Arguments& in, size_t index) {
    const Form param(in.params[index]);
    AdamWJob<Stored>& job = this->read_job(param);
    const double* rate = this->read_rates(kRatesPerGroup);
    const int64_t amsgrad = this->integer();
    const double lr = rate[0], beta1 = rate[1], beta2 = rate[2], count = in.counts[index];
    const double bias2 = 1 - std::pow(beta2, count);
    job.lr = lr, job.eps = rate[3], job.decay = 1 - lr * rate[4];
    job.beta1 = beta1, job.rest1 = 1 - beta1, job.gradient_factor = rate[5];
    job.beta2 = beta2, job.rest2 = 1 - beta2;
    job.unbias1 = 1 / (1 - std::pow(beta1, count)), job.root_unbias2 = 1 / std::sqrt(bias2);
    job.optimism = rate[6];
    if (job.optimism > 0 && count > 1) {
      job.former_unbias1 = 1 / (1 - std::pow(beta1, count - 1));
      job.former_root_unbias2 = 1 / std::sqrt(1 - std::pow(beta2, count - 1));
    }
    if constexpr (!std::is_same_v<Stored, T>) job.z = this->next_state(param);
    job.exp_avg = this->next_state(param);
    job.exp_avg_sq = this->next_state(param);
    if (amsgrad) job.max_exp_avg_sq = this->next_state(param);
    if (job.operator_count > 0) job.floor = in.taus.at(next_tau_++);
    for (int k = 0; k < job.operator_count; ++k) read_in_turn(in, param, k);
  }

  void read_in_turn(const Arguments& in, const Form& param, int position) {
    const auto [table, c] = this->read_operator(param);
    Operator<T>& op = this->operators.back();
    STD_TORCH_CHECK(op.kind != kSupplied, "ProxAdamW's operators must all have kernels");
    op.carries_zeros = this->integer();
    const int64_t stage = this->integer();
    op.tau = in.taus.at(next_tau_++), op.inverse_tau = op.tau > 0 ? 1 / op.tau : 0;
    op.reach = in.taus.at(next_tau_++), op.carry = in.taus.at(next_tau_++);
    if (op.kind >= kEntries && op.kind <= kSlices) {
      read_budget(in, table, static_cast<int64_t>(c), static_cast<int>(stage), position);
    } else if (op.kind >= kNorm) {
      STD_TORCH_CHECK(stage > 0, "the squares must come after the steps");
      const Slices whole{1, 1, 1, param.size};  // index groups share one step
      this->add_source(table, kResolventStep, 0, position, op.slices.labels ? whole : op.slices);
      this->add_source(table, kSquaredArgument, stage, position, op.slices);
    }
  }

  void read_budget(const Arguments& in, int64_t table, int64_t zeros, int stage, int position) {
    const int index = static_cast<int>(this->jobs.size()) - 1;
    AdamWJob<Stored>& job = this->jobs.back();
    Operator<T>& op = this->operators.back();
    job.least_weight = in.taus.at(next_tau_++), job.most_weight = in.taus.at(next_tau_++);
    job.most_per_size = in.taus.at(next_tau_++);
    const double former = in.taus.at(next_tau_++);
    const auto [entry, is_new] = budget_of_table_.try_emplace(table, budgets.size());
    if (is_new)
      budgets.push_back({zeros, in.counts[index], former, Budget<T>::kLastStage, op.kind});
    Budget<T>& budget = budgets[entry->second];
    const int64_t size = op.kind == kSlices ? op.slices.count : job.size;
    budget.parts.push_back({index, job.first_operator + position, size});
    budget.size += size;
    // Until lr has been positive, a step only projects.
    op.taper = zeros > 0 && op.tau > 0;

    if (op.kind == kSlices) {
      STD_TORCH_CHECK(job.size > 0 && stage >= 0, "a budget's slices must not be empty");
      budget.stage = stage;
      this->add_source(-1 - budget.parts.back().op, kSquaredArgument, stage, position, op.slices);
      return;
    }
    STD_TORCH_CHECK(job.operator_count == 1, "a budget on entries must be the only operator");
    if (op.kind == kEntries) {
      if (is_new) budget.threshold = this->next_scalar_state();
      op.taper *= op.carry * op.carry;  // the last step's threshold shrinks with the offsets
      return;
    }
    const Runs runs = budget.runs = {static_cast<int>(op.a), op.slices.kept, op.slices.run};
    STD_TORCH_CHECK(is_new && runs.n >= 0 && runs.n <= runs.m && runs.m > 0 &&
                        runs.m <= kLongestRun && runs.stride > 0 &&
                        job.size % (runs.m * runs.stride) == 0,
                    "the runs do not match their parameter");
  }
};

}  // namespace torch_sps
