// The optimizers' ops, for any back end. `Backend<Plan>(plan).run<pass>()` does the work.
#pragma once

#include <torch/csrc/stable/library.h>

#include <string>

#include "adamw/plan.h"
#include "sps/plan.h"

namespace torch_sps {

template <class Plan>
inline constexpr bool kIsAdamW = std::is_same_v<Plan, AdamWPlan<typename Plan::Stored>>;

template <template <class> class Backend, class Plan, Pass pass>
void run_as(const Arguments& arguments) {
  Plan plan(arguments, pass);
  Backend<Plan>(plan).template run<pass>();
}

template <template <class> class Backend, template <class> class Plan, Pass pass>
void run(Tensors params, Tensors state, Tensors grads, Tensors operands, Tensor plan,
         std::vector<double> rates, std::vector<double> taus, std::vector<int64_t> counts) {
  if (params.empty()) return;
  const Arguments in{std::move(params), std::move(state), std::move(grads), std::move(operands),
                     std::move(plan),   std::move(rates), std::move(taus),  std::move(counts)};
  switch (in.params[0].scalar_type()) {
    case ScalarType::Float: return run_as<Backend, Plan<float>, pass>(in);
    case ScalarType::Double: return run_as<Backend, Plan<double>, pass>(in);
    case ScalarType::BFloat16: return run_as<Backend, Plan<BFloat16>, pass>(in);
    case ScalarType::Half: return run_as<Backend, Plan<Half>, pass>(in);
    default: STD_TORCH_CHECK(false, "parameters must be float32, float64, bfloat16 or float16");
  }
}

template <class Library>
void declare(Library& library) {
  const std::string schema =
      "(Tensor(a!)[] params, Tensor(b!)[] state, Tensor[] grads, Tensor[] operands, Tensor plan, "
      "float[] rates, float[] taus, int[] counts) -> ()";
  for (const char* name : {"look_ahead", "update", "adamw"}) library.def((name + schema).c_str());
}

template <template <class> class Backend, class Library>
void implement(Library& library) {
  library.impl("look_ahead", TORCH_BOX((&run<Backend, SpsPlan, kLookAhead>)));
  library.impl("update", TORCH_BOX((&run<Backend, SpsPlan, kUpdate>)));
  library.impl("adamw", TORCH_BOX((&run<Backend, AdamWPlan, kUpdate>)));
}

}  // namespace torch_sps
