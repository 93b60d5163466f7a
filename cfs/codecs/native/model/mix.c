/* The `mix` codec: context models blended bit by bit. docs/formats/model.md describes it.
 * This file sets a model up; mix_loop.h runs it. */
#include "kernels.h"
#include "mix_model.h"
#include "mix_survey.h"
#include "workspace.h"

#define MIN_TABLE_BITS 10
#define MAX_TABLE_BITS 18        /* 16 MiB of histories, and 2 MiB of positions */
#define CACHED_LINES (1 << 16)   /* four times as many are 0.3% denser on 128 KiB, and 20% slower */
#define PRIMED_BLOCK (128 << 10) /* the block size that a primed model's tables leave room for */
#define LINES_A_BYTE 16          /* about how many history lines a byte touches */
#define PRIMING_PIECE 4096       /* a dictionary is classed as text or binary in pieces this long */

/* Where learning starts. Rates are fractions of 2^RATE_SHIFT: the better the guess, the lower. */
#define FIRST_WEIGHT 2000 /* about an eighth */
#define HISTORY_RATE 40
#define MATCH_RATE 200
#define DIRECT_RATE 900

#define LARGEST_TABLES ((sizeof(history_line) + MATCHES * sizeof(uint32_t)) << MAX_TABLE_BITS)
_Static_assert(sizeof(mix_learned) + LARGEST_TABLES <= WORKSPACE_BYTES, "any model fits the workspace");

#define TRIED_TWICE ((size_t)16 << 10) /* the largest block for `try_as_primed` */

enum { OPTION_FILTERS, OPTION_SIMD };

typedef struct {
    model_image image; /* the learned state, the positions and the history lines */
    const uint8_t *dictionary;
    size_t size;
} mix_primed;

static estimate first_estimate(unsigned zeros, unsigned ones, unsigned rate)
{
    return (estimate)((uint64_t)ESTIMATE_ONE * ones / (zeros + ones)) << RATE_BITS | rate;
}

static void estimates_init(mix_learned *learned)
{
    for (int state = 0; state < 256; state++) {
        unsigned zeros = 8u * cfs_histories.counts[0][state], ones = 8u * cfs_histories.counts[1][state];
        unsigned doubt = zeros && ones ? 6 : 1; /* in eighths: an unbroken run tends to go on */
        estimate first = first_estimate(zeros + doubt, ones + doubt, state ? HISTORY_RATE : LEAST_RATE);
        for (int i = 0; i < HASHED; i++)
            learned->by_history[i][state] = first;
    }
    for (int i = 0; i < MATCHES; i++)
        for (unsigned level = 0; level < MATCH_LEVELS; level++) {
            learned->by_match[i][level][0] = first_estimate(1 + level, 1, MATCH_RATE);
            learned->by_match[i][level][1] = first_estimate(1, 1 + level, MATCH_RATE);
        }
    for (int context = 0; context < 256; context++)
        for (int node = 0; node < 256; node++)
            learned->direct[context][node] = first_estimate(1, 1, DIRECT_RATE);
}

/* Give a zeroed state its starting values. */
static void learned_init(mix_learned *learned)
{
    estimates_init(learned);
    for (int set = 0; set < 256; set++)
        for (int i = 0; i < LANES; i++)
            learned->weights[0][set].of[i] = FIRST_WEIGHT;
    for (int point = 0; point < REFINE_POINTS; point++)
        learned->refine[0][point] = (uint16_t)squash(clamp_logit(point * REFINE_STEP - LOGIT_MAX - 1));
    for (int i = 1; i < 1 << REFINE_BITS; i++)
        memcpy(learned->refine[i], learned->refine[0], sizeof learned->refine[0]);
}

/* The fewest bits, within the limits, that number `count` things. */
static unsigned bits_for(size_t count)
{
    unsigned bits = MIN_TABLE_BITS;
    while (bits < MAX_TABLE_BITS && (size_t)1 << bits < count)
        bits++;
    return bits;
}

/* Point the model at tables in `space` for a text of `planned` bytes. Returns the bytes they take. */
static size_t lay_out(mix_model *model, workspace space, size_t planned)
{
    size_t lines = planned / 3 > CACHED_LINES ? planned / 3 : at_most(2 * (unsigned)planned, CACHED_LINES);
    unsigned line_bits = bits_for(lines), position_bits = bits_for(planned / 3);
    *model = (mix_model){.learned = (mix_learned *)space.bytes, .position_shift = 32 - position_bits};
    uint32_t *next = (uint32_t *)(model->learned + 1);
    for (int i = 0; i < MATCHES; i++, next += (size_t)1 << position_bits)
        model->positions[i] = next;
    model->table.lines = (history_line *)next;
    model->table.shift = 32 - line_bits;
    model->table.copied = space.marks;
    return (size_t)((uint8_t *)(model->table.lines + ((size_t)1 << line_bits)) - space.bytes);
}

/* Set up this thread's model for a block of `size` bytes. Returns the bytes it takes, or CFS_NO_MEMORY. */
static ptrdiff_t open_model(mix_model *model, const mix_primed *primed, size_t size)
{
    workspace space;
    if (cfs_workspace_open(&space, NULL))
        return CFS_NO_MEMORY;
    cfs_arithmetic_init();
    cfs_histories_init();
    size_t bytes = lay_out(model, space, primed ? primed->size + PRIMED_BLOCK : size);
    if (!primed) {
        memset(space.bytes, 0, bytes);
        learned_init(model->learned);
        return (ptrdiff_t)bytes;
    }
    size_t lines_start = (size_t)((uint8_t *)model->table.lines - space.bytes);
    size_t lines = (bytes - lines_start) / sizeof(history_line);
    bool lazily = size * LINES_A_BYTE < lines;
    memcpy(space.bytes, primed->image.bytes, lazily ? lines_start : bytes);
    if (lazily) {
        model->table.primed = (const history_line *)(primed->image.bytes + lines_start);
        memset(model->table.copied, 0, lines / 8);
    }
    model->dictionary = primed->dictionary;
    model->dictionary_size = (uint32_t)primed->size;
    return (ptrdiff_t)bytes;
}

static alphabet_kind alphabet_of(uint8_t mode)
{
    return (alphabet_kind)((mode & MODE_ALPHABET) >> MODE_ALPHABET_SHIFT);
}

static void set_mode(mix_model *model, frame_header header)
{
    model->profile = (mix_profile)(header.mode & MODE_PROFILE);
    model->alphabet = cfs_mix_alphabet(alphabet_of(header.mode));
    model->period = header.period;
}

static bool header_valid(frame_header header, const mix_primed *primed)
{
    bool needs_period = (header.mode & MODE_PROFILE) >= PROFILE_RECORDS;
    unsigned known = MODE_PROFILE | MODE_ALPHABET | (primed ? MODE_PRIMED : 0);
    return !(header.mode & ~known) && alphabet_of(header.mode) < ALPHABETS &&
           needs_period == (header.period > 0);
}

static mix_loop *fastest_loop(void)
{
#ifdef MIX_HAS_AVX2
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("bmi") && __builtin_cpu_supports("bmi2"))
        return cfs_mix_avx2;
#endif
    return cfs_mix_portable;
}

/* `known` is NULL, or as in cfs_text. */
static ptrdiff_t encode_framed(const uint8_t *block, const uint8_t *known, size_t size, uint8_t *dst,
                               size_t capacity, frame_header header, const mix_primed *primed, mix_loop *loop)
{
    mix_model model;
    model_coder coder = {.known = known};
    ptrdiff_t start = frame_write(header, dst, capacity);
    if (start < 0)
        return start;
    if (open_model(&model, primed, size) < 0)
        return CFS_NO_MEMORY;
    set_mode(&model, header);
    rc_encoder_init(&coder.encoder, dst + start, capacity - (size_t)start);
    loop(&model, &coder, false, (uint8_t *)block, size);
    ptrdiff_t length = rc_encoder_finish(&coder.encoder);
    return length < 0 ? length : start + length;
}

/* A dictionary is learned with no filter and no period, so a block that has either gains little from it. For a
 * small one that may matter more: code it without them too, and keep that if it beats the `length` in `dst`. */
static ptrdiff_t try_as_primed(const uint8_t *src, const uint8_t *known, size_t size, uint8_t *dst, size_t capacity,
                               ptrdiff_t length, frame_header used, const mix_primed *primed, mix_loop *loop)
{
    uint8_t payload[TRIED_TWICE];
    if (!primed || size > sizeof payload || !(used.period || used.filter) || length == CFS_NO_MEMORY)
        return length;
    frame_header plain = {.mode = cfs_mix_classify(src, size) | MODE_PRIMED};
    size_t room = length > 0 ? (size_t)length - 1 : capacity;
    ptrdiff_t other = encode_framed(src, known, size, payload, room < size ? room : size, plain, primed, loop);
    if (other < 0)
        return length;
    memcpy(dst, payload, (size_t)other);
    return other;
}

static ptrdiff_t try_sample(const uint8_t *sample, size_t size, void *header)
{
    uint8_t payload[2 * CFS_FILTER_SAMPLE];
    frame_header plain = *(frame_header *)header;
    return encode_framed(sample, NULL, size, payload, sizeof payload, plain, NULL, fastest_loop());
}

static ptrdiff_t mix_encode(const uint8_t *src, size_t size, uint8_t *dst, size_t capacity,
                            const int *options, void *primed)
{
    frame_header header = cfs_mix_survey(src, size);
    if (options[OPTION_FILTERS])
        header.filter = cfs_filter_choose(src, size, try_sample, &header);
    if (primed)
        header.mode |= MODE_PRIMED;
    uint8_t *copy;
    const uint8_t *block = frame_filter(header.filter, src, size, &copy);
    if (!block)
        return CFS_NO_MEMORY;
    mix_loop *loop = options[OPTION_SIMD] ? fastest_loop() : cfs_mix_portable;
    ptrdiff_t length = encode_framed(block, NULL, size, dst, capacity, header, primed, loop);
    free(copy);
    return try_as_primed(src, NULL, size, dst, capacity, length, header, primed, loop);
}

static ptrdiff_t mix_encode_gaps(cfs_text text, uint8_t *dst, size_t capacity, void *primed)
{
    frame_header header = cfs_mix_survey(text.bytes, text.size);
    if (primed)
        header.mode |= MODE_PRIMED;
    mix_loop *loop = fastest_loop();
    ptrdiff_t length = encode_framed(text.bytes, text.known, text.size, dst, capacity, header, primed, loop);
    return try_as_primed(text.bytes, text.known, text.size, dst, capacity, length, header, primed, loop);
}

static int decode_framed(const uint8_t *src, size_t length, uint8_t *dst, const uint8_t *known, size_t size,
                         const mix_primed *primed)
{
    frame_header header;
    ptrdiff_t start = frame_read(&header, src, length);
    if (start < 0 || !header_valid(header, primed) || (known && header.filter))
        return CFS_MALFORMED;

    mix_model model;
    model_coder coder = {.known = known};
    if (open_model(&model, header.mode & MODE_PRIMED ? primed : NULL, size) < 0)
        return CFS_NO_MEMORY;
    set_mode(&model, header);
    rc_decoder_init(&coder.decoder, src + start, length - (size_t)start);
    fastest_loop()(&model, &coder, true, dst, size);
    if (rc_decoder_finish(&coder.decoder))
        return CFS_MALFORMED;
    cfs_filter_undo(header.filter, dst, size);
    return 0;
}

static int mix_decode(const uint8_t *src, size_t length, uint8_t *dst, size_t size, void *primed)
{
    return decode_framed(src, length, dst, NULL, size, primed);
}

static int mix_decode_gaps(const uint8_t *src, size_t length, cfs_text text, void *primed)
{
    return decode_framed(src, length, text.bytes, text.known, text.size, primed);
}

static uint8_t piece_mode(const uint8_t *dictionary, size_t size, size_t start)
{
    return cfs_mix_classify(dictionary + start, at_most((unsigned)(size - start), PRIMING_PIECE));
}

/* Learn each run of like pieces as a block, with those before it as its dictionary. */
static void learn_dictionary(mix_model *model, const uint8_t *dictionary, size_t size)
{
    model_coder coder = learning_coder();
    model->dictionary = dictionary;
    for (size_t start = 0, end = 0; start < size; start = end) {
        uint8_t mode = piece_mode(dictionary, size, start);
        while (end < size && piece_mode(dictionary, size, end) == mode)
            end = at_most((unsigned)end + PRIMING_PIECE, (unsigned)size);
        set_mode(model, (frame_header){.mode = mode});
        model->dictionary_size = (uint32_t)start;
        fastest_loop()(model, &coder, false, (uint8_t *)dictionary + start, end - start);
    }
}

static void *mix_prime(const uint8_t *dictionary, size_t size)
{
    mix_model model;
    mix_primed *primed = malloc(sizeof *primed);
    ptrdiff_t bytes = primed ? open_model(&model, NULL, size + PRIMED_BLOCK) : CFS_NO_MEMORY;
    if (bytes >= 0) {
        learn_dictionary(&model, dictionary, size);
        *primed = (mix_primed){.dictionary = dictionary, .size = size};
        if (!cfs_image_save(&primed->image, model.learned, (size_t)bytes))
            return primed;
    }
    free(primed);
    return NULL;
}

static void mix_release(void *primed)
{
    cfs_image_free(&((mix_primed *)primed)->image);
    free(primed);
}

const cfs_kernel cfs_mix_kernel = {
    .name = "mix",
    .id = 5,
    .summary = "context models blended bit by bit, for archives",
    .options = {[OPTION_FILTERS] = {"filters", 1, 0, 1}, [OPTION_SIMD] = {"simd", 1, 0, 1}},
    .encode = mix_encode,
    .decode = mix_decode,
    .prime = mix_prime,
    .release = mix_release,
    .encode_gaps = mix_encode_gaps,
    .decode_gaps = mix_decode_gaps,
};
