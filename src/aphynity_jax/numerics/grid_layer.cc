// A layer of a network on a grid, its tangent and its gradients on a CPU, as a handler for XLA.
//
//   y = convolution(activation(gain * x + shift), kernel) + bias + addend
//
// One sample at a time is copied into padded fields, and convolved there. All else is done on the
// way in or out, so each field crosses the memory bus once.

#include "grid_products.h"
#include "threads.h"

namespace {

// In the order of SLOTS in convolution.py. A slope is a tangent or a cotangent.
enum Slot { kX, kKernel, kBias, kGain, kShift, kAddend, kY, kMean, kVariance, kSlope };
// In the order of those in layer.py.
enum Activation { kIdentity, kRelu, kSilu };

// What it costs to bring a value into or out of the fields, in multiply-adds.
constexpr Index kCostOfValue = 16;

// The points from `p` on that fill a vector, which is the `index`-th.
struct Whole {
  Index p, index;
  Vector get(Real* line) const { return vector_at(line + p); }
  void set(Real* line, Vector values) const { vector_at(line + p) = values; }
  Real* in(Channel channel) const { return channel.values + channel.places[index] - p; }
};

// The last few points. The other lanes read as zeros, and `only` makes them so again.
struct Part {
  Index p, count;
  Real* in(Channel channel) const { return channel.values; }
  [[gnu::noinline]] Vector get(Real* line) const {
    Vector values = {};
    std::memcpy(&values, line + p, count * sizeof(Real));
    return values;
  }
  [[gnu::noinline]] void set(Real* line, Vector values) const {
    std::memcpy(line + p, &values, count * sizeof(Real));
  }
  [[gnu::noinline]] Vector only(Vector values) const {
    for (Index lane = count; lane < kLanes; ++lane) values[lane] = 0;
    return values;
  }
};

// The sum of `visit` over the points of a line.
template <typename Visit>
[[gnu::always_inline]] inline Vector along(Index count, Visit visit) {
  // Two sums take turns, so that an addition need not wait for the last.
  Vector sum = {}, other = {};
  Index p = 0;
  for (Index index = 0; p + kLanes <= count; p += kLanes, ++index) {
    Vector next = other + visit(Whole{p, index});
    other = sum, sum = next;
  }
  if (Part last{p, count - p}; last.count) sum += last.only(visit(last));
  return sum + other;
}

// 1 / (1 + exp(-z)), where exp(r + n log 2) = 2^n exp(r). For exp(r) there is a Padé approximant
// that is exact to rounding, and whose division is the one that the sigmoid needs anyway.
[[gnu::always_inline]] inline Vector sigmoid(Vector z) {
  constexpr bool single = sizeof(Real) == 4;
  constexpr int digits = single ? 23 : 52;
  constexpr Real most = single ? 87 : 708, exponent_bias = single ? 127 : 1023;
  // Adding this leaves n, biased as an exponent is, in the lowest bits.
  constexpr Real rounder = 1.5 * (1LL << digits) + exponent_bias;
  // The first part of log 2 has so few digits that its product with n is exact.
  constexpr Real log2_high = 0.693145751953125, log2_low = 1.42860682030941723212e-6;
  z = z > most ? Vector{} + most : z;
  Vector rounded = rounder - z * Real(1.44269504088896340736), n = rounded - rounder;
  Vector r = -z - n * log2_high - n * log2_low, s = r * r, even, odd;
  if constexpr (single) {
    even = 1 + s * Real(1. / 10), odd = Real(0.5) + s * Real(1. / 120);
  } else {
    even = 1 + s * (Real(5. / 44) + s * (Real(1. / 792) + s * Real(1. / 665280)));
    odd = Real(0.5) + s * (Real(1. / 66) + s * Real(1. / 15840));
  }
  using Bits = std::conditional_t<single, uint32_t, uint64_t>;
  typedef Bits Integers __attribute__((vector_size(kBytes)));
  Vector power = (Vector)((Integers)rounded << digits), below = even - r * odd;
  return z < -most ? Vector{} : below / (below + power * (even + r * odd));
}

// Writes activation(gain * x + shift) to `to`, and the activation's slope there to any `slopes`.
// With a `change` of x, it writes the tangent instead.
template <Activation Kind>
void activate(Real* x, Real gain, Real shift, Index count, Channel to, Real* slopes, Real* change) {
  auto evaluate = [=](auto at) __attribute__((always_inline)) {
    Vector z = gain * at.get(x) + shift, zero = {}, value = z, slope = zero + 1;
    if constexpr (Kind == kRelu) value = z < zero ? zero : z, slope = z > zero ? slope : zero;
    if constexpr (Kind == kSilu) {
      Vector share = sigmoid(z);
      value = z * share, slope = share + value * (1 - share);
    }
    return std::pair(value, slope);
  };
  if (!slopes && !change) {
    along(count, [=](auto at) __attribute__((always_inline)) {
      return at.set(at.in(to), evaluate(at).first), Vector{};
    });
    return;
  }
  along(count, [=](auto at) __attribute__((always_inline)) {
    auto [value, slope] = evaluate(at);
    at.set(at.in(to), change ? gain * slope * at.get(change) : value);
    if (slopes) at.set(slopes, slope);
    return Vector{};
  });
}

// Some pieces of one member. Fields are (sample, channel, point), and an absent array is null.
struct Layer {
  const Layout& layout;
  Activation activation;
  Index inputs, outputs, points;
  Real* arrays[2 * kSlope];
  Index first_piece, end_piece;

  // A sample, or a tile of a pointwise layer's.
  struct Piece {
    Index sample, first, count;
  };

  // The values that an array has for each sample, or in all if samples share it.
  Index size(Index slot) const {
    Index pairs = layout.taps.size() * inputs * outputs, fields = outputs * points;
    Index sizes[] = {inputs * points, pairs, outputs, inputs, inputs, fields, fields, outputs, outputs};
    return sizes[slot % kSlope];
  }
  Shape shape(bool transposed) const {
    return {{layout.taps.data(), Index(layout.taps.size())}, inputs, outputs, transposed};
  }
  static bool is_shared(Index slot) { return slot % kSlope > kX && slot % kSlope < kAddend; }

  Real* line(Index slot, Piece piece, Index channel) const {
    if (!arrays[slot]) return nullptr;
    return arrays[slot] + piece.sample * size(slot) + channel * points + piece.first;
  }
  Real entry(Index slot, Index index, Real otherwise) const {
    return arrays[slot] ? arrays[slot][index] : otherwise;
  }
  bool is_linear() const { return activation == kIdentity && !arrays[kGain] && !arrays[kShift]; }

  Index tiles() const { return (points + layout.points - 1) / layout.points; }
  template <typename Visit>
  void each_piece(Visit visit) const {
    for (Index piece = first_piece; piece < end_piece; ++piece) {
      Index first = piece % tiles() * layout.points;
      visit(Piece{piece / tiles(), first, std::min(layout.points, points - first)});
    }
  }

  // Reads what the kernel acts on, or with a `change` its tangent. Any `slopes` are the activation's.
  [[gnu::noinline]] void read_input(Piece piece, Index i, const Fields& x, Real* slopes, Real* change) const {
    auto* function = activation == kSilu   ? activate<kSilu>
                     : activation == kRelu ? activate<kRelu>
                                           : activate<kIdentity>;
    Real gain = entry(kGain, i, 1), shift = entry(kShift, i, 0);
    function(line(kX, piece, i), gain, shift, piece.count, x.points(i), slopes, change);
    x.pad(i, piece.count), x.fill_ghosts(i);
  }

  // Gives y and its moments; or with `offset` kSlope, the tangent of y from those of x and the addend.
  void forward(Index offset, const Fields& x, const Fields& y) const {
    auto convolution = quickest(layout, shape(false), arrays[kKernel], x.stride);
    each_piece([&](Piece piece) {
      for (Index i = 0; i < inputs; ++i) read_input(piece, i, x, nullptr, line(kSlope + kX, piece, i));
      convolution->apply(x, y, nullptr, piece.count);
      for (Index o = 0; o < outputs; ++o) {
        Channel from = y.unpad(o);
        Real* to = line(offset + kY, piece, o);
        Real *addend = line(offset + kAddend, piece, o), bias = entry(kBias, o, 0);
        Vector sum = along(piece.count, [=](auto at) {
          Vector value = at.get(at.in(from)) + bias + (addend ? at.get(addend) : Vector{});
          return at.set(to, value), value;
        });
        if (!arrays[kMean]) continue;
        Real mean = arrays[kMean][piece.sample * outputs + o] = sum_of(sum) / points;
        sum = along(points, [=](auto at) { return (at.get(to) - mean) * (at.get(to) - mean); });
        arrays[kVariance][piece.sample * outputs + o] = sum_of(sum) / points;
      }
    });
  }

  // Reads one channel of the cotangent of y, with its moments' share, and gives its sum.
  Vector read_cotangent(Piece piece, Index o, const Fields& y) const {
    Real *from = line(kSlope + kY, piece, o), *to = line(kSlope + kAddend, piece, o);
    Real* values = line(kY, piece, o);
    Index k = piece.sample * outputs + o;
    Real level = entry(kSlope + kMean, k, 0) / points, mean = entry(kMean, k, 0);
    Real spread = 2 * entry(kSlope + kVariance, k, 0) / points;
    Vector sum = along(piece.count, [=, padded = y.points(o)](auto at) {
      Vector value = at.get(from);
      if (values) value += level + spread * (at.get(values) - mean);
      if (to) at.set(to, value);
      return at.set(at.in(padded), value), value;
    });
    y.pad(o, piece.count);
    return sum;
  }

  void backward(const Fields& x, const Fields& y, const Fields& pulled) const {
    bool for_kernel = arrays[kSlope + kKernel], for_x = arrays[kSlope + kX];
    auto convolution = quickest(layout, shape(true), for_x ? arrays[kKernel] : nullptr, y.stride);
    Sums bias(outputs), gain(inputs), shift(inputs);
    each_piece([&](Piece piece) {
      for (Index o = 0; o < outputs; ++o) bias[o] += read_cotangent(piece, o, y);
      for (Index i = 0; i < inputs && (for_kernel || !is_linear()); ++i) {
        // The activation's slopes wait where the cotangent of x will be.
        read_input(piece, i, x, is_linear() ? nullptr : line(kSlope + kX, piece, i), nullptr);
      }
      convolution->apply(y, pulled, for_kernel ? &x : nullptr, piece.count);
      for (Index i = 0; i < inputs && for_x; ++i) {
        pulled.fold_ghosts(i);
        Channel from = pulled.unpad(i);
        Real* to = line(kSlope + kX, piece, i);
        if (is_linear()) {
          along(piece.count, [=](auto at) { return at.set(to, at.get(at.in(from))), Vector{}; });
          continue;
        }
        Real *values = arrays[kSlope + kGain] ? line(kX, piece, i) : nullptr, factor = entry(kGain, i, 1);
        Vector by_gain = {};
        shift[i] += along(piece.count, [=, &by_gain](auto at) {
          Vector slope = at.get(at.in(from)) * at.get(to);
          if (values) by_gain += slope * at.get(values);
          return at.set(to, factor * slope), slope;
        });
        gain[i] += by_gain;
      }
    });
    if (for_kernel) convolution->write_gradient(arrays[kSlope + kKernel]);
    bias.write(arrays[kSlope + kBias], outputs);
    gain.write(arrays[kSlope + kGain], inputs), shift.write(arrays[kSlope + kShift], inputs);
  }
};

// Every array has a leading axis of members, each with weights of its own.
void handle(Call call) {
  Span<Index> slots = call.attribute("slots"), counts = call.attribute("counts");
  Index members = counts[0], samples = counts[1], points = counts[4];
  Layout layout(call.attribute("sizes"), call.attribute("boundaries"), points);
  auto activation = static_cast<Activation>(call.attribute("activation")[0]);
  Layer whole{layout, activation, counts[2], counts[3], points, {}};
  for (Index k = 0; k < slots.size; ++k) whole.arrays[slots[k]] = call.buffer(k).values;
  Index result = slots[call.operands()];
  Index pieces = samples * whole.tiles(), channels = whole.inputs + whole.outputs;
  Index parts = parts_for(pieces, samples * points * (whole.size(kKernel) + kCostOfValue * channels));
  // Each part's gradients of the weights.
  std::vector<Real> partial[kAddend];
  for (Index slot = kKernel; slot <= kShift; ++slot) {
    if (whole.arrays[kSlope + slot]) partial[slot].resize(members * parts * whole.size(slot));
  }

  share(call, members * parts, [&](Tasks& tasks, Index task) {
    bool forwards = result % kSlope == kY;
    Fields x(layout, whole.inputs), y(layout, whole.outputs), pulled(layout, forwards ? 0 : whole.inputs);
    do {
      Index member = task / parts, part = task % parts;
      Layer layer = whole;
      layer.first_piece = part * pieces / parts, layer.end_piece = (part + 1) * pieces / parts;
      for (Index slot = 0; slot < 2 * kSlope; ++slot) {
        Real*& array = layer.arrays[slot];
        if (!array) continue;
        if (slot < kSlope || !Layer::is_shared(slot)) {
          array += member * (Layer::is_shared(slot) ? 1 : samples) * whole.size(slot);
        } else {
          array = &partial[slot - kSlope][task * whole.size(slot)];
        }
      }
      forwards ? layer.forward(result - kY, x, y) : layer.backward(x, y, pulled);
    } while (tasks.next(task));
  });
  for (Index slot = kKernel; slot <= kShift; ++slot) {
    Index size = whole.size(slot);
    for (Index task = 0; !partial[slot].empty() && task < members * parts; ++task) {
      Real* total = whole.arrays[kSlope + slot] + task / parts * size;
      for (Index k = 0; k < size; ++k) {
        total[k] = (task % parts ? total[k] : 0) + partial[slot][task * size + k];
      }
    }
  }
}

}  // namespace

DEFINE_HANDLER(aphynity_grid_layer, handle)
