#include "rice.h"

#include "numbers.h"

enum {
    SMALLEST_PARTITION = 16,
    PARTITION_BITS = 3, /* a partition holds SMALLEST_PARTITION, doubled this field's value times */
    MOST_PARTITIONS = RICE_MAX_COUNT / SMALLEST_PARTITION,
    ALL_ZERO = 0, /* the parameter of a partition that takes no bits; any other is 1 + the low bits' count */
    MAX_PARAMETER = 31,
    ESCAPE = 24, /* so many zeros are followed by a value in 32 bits */
};

typedef struct {
    unsigned doublings;
    uint8_t parameters[MOST_PARTITIONS];
    size_t bits;
} partitioning;

static size_t bits_of_change(unsigned from, unsigned to)
{
    return 2 * floor_log2(fold_sign((int32_t)to - (int32_t)from) + 1) + 1;
}

/* Choose the parameter for `count` values whose folded sum is `sum`, and add their bits to `bits`. */
static unsigned choose_parameter(uint64_t sum, size_t count, unsigned previous, size_t *bits)
{
    if (!sum) {
        *bits += bits_of_change(previous, ALL_ZERO);
        return ALL_ZERO;
    }
    unsigned near = floor_log2((uint32_t)(sum / count) | 1), best = 0;
    size_t least = SIZE_MAX;
    for (unsigned low = near - (near > 0); low <= near + 1 && low < MAX_PARAMETER; low++) {
        /* The low bits hold about half their range, which the unary parts are spared. */
        uint64_t spared = count * (((uint64_t)1 << low) - 1) / 2;
        size_t cost = count * (low + 1) + (size_t)((sum > spared ? sum - spared : 0) >> low);
        cost += bits_of_change(previous, low + 1);
        if (cost < least)
            least = cost, best = low + 1;
    }
    *bits += least;
    return best;
}

static partitioning partition(const int32_t *values, size_t count)
{
    uint64_t sums[MOST_PARTITIONS + 1] = {0};
    for (size_t i = 0; i < count; i++)
        sums[i / SMALLEST_PARTITION] += fold_sign(values[i]);
    partitioning best = {.bits = SIZE_MAX}, trial;
    for (trial.doublings = 0; trial.doublings < 1 << PARTITION_BITS; trial.doublings++) {
        size_t each = (size_t)SMALLEST_PARTITION << trial.doublings, parts = (count + each - 1) / each;
        unsigned parameter = ALL_ZERO;
        trial.bits = PARTITION_BITS;
        for (size_t i = 0; i < parts; i++) {
            parameter = choose_parameter(sums[i], min_size(each, count - i * each), parameter, &trial.bits);
            trial.parameters[i] = (uint8_t)parameter;
        }
        if (trial.bits < best.bits)
            best = trial;
        sums[parts] = 0;
        for (size_t i = 0; i < parts; i += 2)
            sums[i / 2] = sums[i] + sums[i + 1];
    }
    return best;
}

size_t rice_bits(const int32_t *values, size_t count)
{
    return partition(values, count).bits;
}

static void put_value(bit_writer *out, uint32_t folded, unsigned low)
{
    if (folded >> low < ESCAPE) {
        bits_put(out, 1u << (folded >> low), (folded >> low) + 1);
        bits_put(out, (uint32_t)low_bits(folded, low), low);
    } else {
        bits_put(out, 0, ESCAPE);
        bits_put(out, folded, 32);
    }
}

void rice_put(bit_writer *out, const int32_t *values, size_t count)
{
    partitioning plan = partition(values, count);
    size_t each = (size_t)SMALLEST_PARTITION << plan.doublings;
    int previous = ALL_ZERO;
    bits_put(out, plan.doublings, PARTITION_BITS);
    for (size_t start = 0; start < count; start += each) {
        int parameter = plan.parameters[start / each];
        put_gamma(out, fold_sign(parameter - previous) + 1);
        for (size_t i = start; parameter != ALL_ZERO && i < min_size(start + each, count); i++)
            put_value(out, fold_sign(values[i]), (unsigned)parameter - 1);
        previous = parameter;
    }
}

/* Decode as many values from each load of the reader's window as it is sure to hold. */
static void get_values(bit_reader *reader, int32_t *values, size_t count, unsigned low)
{
    bit_reader in = *reader;
    uint32_t mask = (1u << low) - 1;
    for (int32_t *end = values + count; values < end;) {
        uint64_t window = bits_window(&in);
        if (CFS_UNLIKELY(!low_bits(window, ESCAPE))) {
            *values++ = unfold_sign((uint32_t)(window >> ESCAPE));
            bits_skip(&in, ESCAPE + 32);
            continue;
        }
        for (unsigned used = 0, turn = 0; turn < 3 && values < end; turn++) {
            unsigned zeros = (unsigned)__builtin_ctzll(window | 1u << ESCAPE), bits = zeros + 1 + low;
            if (CFS_UNLIKELY(zeros == ESCAPE || (used += bits) > BITS_IN_WINDOW))
                break;
            *values++ = unfold_sign(zeros << low | ((uint32_t)(window >> zeros >> 1) & mask));
            window >>= bits;
            bits_skip(&in, bits);
        }
    }
    *reader = in;
}

bool rice_get(bit_reader *in, int32_t *values, size_t count)
{
    size_t each = (size_t)SMALLEST_PARTITION << bits_get(in, PARTITION_BITS);
    uint32_t parameter = ALL_ZERO;
    for (size_t start = 0; start < count; start += each) {
        parameter += (uint32_t)unfold_sign(get_gamma(in) - 1);
        if (parameter > MAX_PARAMETER)
            return false;
        if (parameter == ALL_ZERO)
            memset(values + start, 0, min_size(each, count - start) * sizeof *values);
        else
            get_values(in, values + start, min_size(each, count - start), parameter - 1);
    }
    return !bits_overran(in);
}
