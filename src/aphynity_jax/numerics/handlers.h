// What the C++ handlers share: the CPU's vectors, and the numbers that Python passes for names.

#pragma once

#include <array>

#include "xla/ffi/api/ffi.h"

namespace {

namespace ffi = xla::ffi;
using Index = int64_t;
using Indices = ffi::Span<const Index>;

// kBlock channels of three vectors each must fit in the registers.
#if defined(__AVX512F__)
constexpr int kBytes = 64, kBlock = 8;
#elif defined(__AVX__)
constexpr int kBytes = 32, kBlock = 4;
#elif defined(__aarch64__)
constexpr int kBytes = 16, kBlock = 8;
#else
constexpr int kBytes = 16, kBlock = 4;
#endif

template <typename T, int Bytes = kBytes>
struct Lanes {
  typedef T Vector __attribute__((vector_size(Bytes), aligned(sizeof(T)), may_alias));
  static constexpr int kCount = Bytes / sizeof(T);

  static Vector& at(T* values) { return *reinterpret_cast<Vector*>(values); }

  static T sum(T* values) {
    if constexpr (kCount == 2) {
      return values[0] + values[1];
    } else {
      using Half = Lanes<T, Bytes / 2>;
      T halved[kCount / 2];
      Half::at(halved) = Half::at(values) + Half::at(values + kCount / 2);
      return Half::sum(halved);
    }
  }
};

// In the order of PADDINGS.
enum Boundary { kPeriodic, kNeumann, kDirichlet, kZeros };

// In the order of the roles in convolution.py.
enum Role { kInput, kKernel, kOutput };
using Arrays = std::array<ffi::AnyBuffer, 3>;

Arrays by_role(Role result, ffi::AnyBuffer a, ffi::AnyBuffer b, ffi::AnyBuffer found) {
  if (result == kInput) return {found, a, b};
  return result == kKernel ? Arrays{a, found, b} : Arrays{a, b, found};
}

}  // namespace
