// Sums of central differences on a CPU, as a handler for XLA, whose own padding is not vectorised.

#include <algorithm>
#include <vector>

#include "handlers.h"

namespace {

// A row of the table that differences.py passes. The axis is counted from the end.
struct Difference {
  Index axis, reach, odd, boundary;
};

// `f` has `slabs` blocks of `size` layers along the axis, and a layer has `inner` values.
template <typename T>
void add(const T* f, T* total, Index slabs, Index size, Index inner, Difference stencil,
         const double* weights) {
  Index reach = stencil.reach, length = size * inner, margin = reach * inner;
  // Many short slabs are padded before any is read, or each load would wait for the stores.
  Index group = std::clamp<Index>(4096 / length, 1, slabs), stride = length + 2 * margin;
  std::vector<T> padded(group * stride);
  T sign = stencil.boundary == kDirichlet ? -1 : 1;
  bool wraps = stencil.boundary == kPeriodic;
  for (Index first = 0; first < slabs; first += group) {
    Index count = std::min(group, slabs - first);
    for (Index slab = 0; slab < count; ++slab) {
      const T* from = f + (first + slab) * length;
      T* to = padded.data() + slab * stride + margin;
      std::copy_n(from, length, to);
      for (Index layer = 0; layer < reach; ++layer) {
        const T *head = from + layer * inner, *tail = from + length - (layer + 1) * inner;
        for (Index p = 0; p < inner; ++p) {
          to[p - (layer + 1) * inner] = sign * (wraps ? tail : head)[p];
          to[p + length + layer * inner] = sign * (wraps ? head : tail)[p];
        }
      }
    }
    for (Index slab = 0; slab < count; ++slab) {
      const T* here = padded.data() + slab * stride + margin;
      T* __restrict sum = total + (first + slab) * length;
      for (Index offset = 1; offset <= reach; ++offset) {
        const T *ahead = here + offset * inner, *behind = here - offset * inner;
        T weight = weights[offset - 1];
        if (stencil.odd) {
          for (Index p = 0; p < length; ++p) sum[p] += weight * (ahead[p] - behind[p]);
        } else {
          for (Index p = 0; p < length; ++p) {
            sum[p] += weight * ((ahead[p] - here[p]) + (behind[p] - here[p]));
          }
        }
      }
    }
  }
}

template <typename T>
void run(ffi::AnyBuffer f, ffi::AnyBuffer total, Indices table, const double* weights) {
  auto shape = f.dimensions();
  T* sums = static_cast<T*>(total.untyped_data());
  std::fill_n(sums, f.element_count(), 0);
  for (size_t row = 0; row < table.size(); row += 4) {
    Difference stencil{table[row], table[row + 1], table[row + 2], table[row + 3]};
    Index size = shape[shape.size() + stencil.axis], inner = 1;
    for (Index later = stencil.axis + 1; later < 0; ++later) inner *= shape[shape.size() + later];
    Index slabs = f.element_count() / (size * inner);
    add(static_cast<T*>(f.untyped_data()), sums, slabs, size, inner, stencil, weights);
    weights += stencil.reach;
  }
}

ffi::Error handle(ffi::AnyBuffer f, ffi::Result<ffi::AnyBuffer> total, Indices table,
                  ffi::Span<const double> weights) {
  (f.element_type() == ffi::F32 ? run<float> : run<double>)(f, *total, table, weights.begin());
  return ffi::Error::Success();
}

}  // namespace

XLA_FFI_DEFINE_HANDLER_SYMBOL(aphynity_differences, handle,
                              ffi::Ffi::Bind()
                                  .Arg<ffi::AnyBuffer>()
                                  .Ret<ffi::AnyBuffer>()
                                  .Attr<Indices>("table")
                                  .Attr<ffi::Span<const double>>("weights"));
