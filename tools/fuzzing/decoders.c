/* A libFuzzer target for every kernel; tools/fuzz builds and runs it.
 *
 * An input is a header and a body. The header picks a kernel, its options, a dictionary and a trial:
 * decode the body as it stands, or encode it, check the round trip, and then decode the payload with
 * a byte damaged, which reaches parts of a decoder that made-up bytes seldom do.
 * Every buffer has its exact size, so that the address sanitizer sees the smallest overrun. */
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "delta/delta.h"
#include "kernel.h"
#include "media/recognise.h"
#include "train.h"

typedef struct {
    uint8_t kernel;
    uint8_t flags;
    uint8_t size[2];                  /* of the output, or of the capacity if TIGHT */
    uint8_t damage[3];                /* where, and with which bits */
    uint8_t options[CFS_MAX_OPTIONS]; /* 0 for the standard value */
    uint8_t pixel, row;               /* if `pixel` is not 0, the body is made into something like a picture */
} header;

enum {
    ROUND_TRIP = 1,
    TIGHT = 2,                 /* the payload may not fit */
    STOCK_PRIMED = 4,          /* with a trained dictionary */
    SELF_PRIMED = 8,           /* with the body's first half, so that dictionaries are fuzzed too */
    TRAINED = 16,              /* with SELF_PRIMED: with what the trainer makes of the body */
    STRETCHED = 32 | 64 | 128, /* all three: the body is repeated to pass a default block's size */
    AGAINST_BASE = 32,         /* alone of those three: a kernel that takes a base is tried with one */
};

enum { MAX_KERNELS = 256, STOCK_SIZE = 8192, STOCK_SAMPLES = 16, STRETCHED_SIZE = 132 << 10 };

static struct {
    const cfs_kernel *kernel;
    void *stock;
} targets[MAX_KERNELS];
static size_t target_count;

#define REQUIRE(condition) ((condition) ? (void)0 : fail(kernel, #condition))

static void fail(const cfs_kernel *kernel, const char *condition)
{
    fprintf(stderr, "%s broke its contract: %s\n", kernel->name, condition);
    abort();
}

static uint8_t *copy_of(const uint8_t *bytes, size_t size)
{
    return memcpy(malloc(size), bytes, size);
}

/* Train on `bytes` cut into equal samples. Returns the dictionary, which may be empty. */
static uint8_t *train_on(const uint8_t *bytes, size_t size, size_t *length)
{
    uint32_t ends[STOCK_SAMPLES];
    uint8_t dictionary[STOCK_SIZE];
    for (size_t i = 0; i < STOCK_SAMPLES; i++)
        ends[i] = (uint32_t)(size * (i + 1) / STOCK_SAMPLES);
    const uint8_t never = 0;
    cfs_samples samples = {bytes, ends, STOCK_SAMPLES, &never};
    *length = (size_t)cfs_train(samples, dictionary, sizeof dictionary);
    return copy_of(dictionary, *length);
}

/* Whether the space-separated names in CFS_FUZZ_CODECS include `name`; all do if there are none. */
static bool is_wanted(const char *name)
{
    const char *names = getenv("CFS_FUZZ_CODECS");
    char list[1024], word[64];
    if (!names || !*names)
        return true;
    snprintf(list, sizeof list, " %s ", names);
    snprintf(word, sizeof word, " %s ", name);
    return strstr(list, word);
}

int LLVMFuzzerInitialize(int *argc, char ***argv)
{
    (void)argc, (void)argv;
    static char text[4 * STOCK_SIZE];
    static uint8_t *stock;
    size_t used = 0, stock_size;
    for (unsigned line = 0; used + 64 < sizeof text; line++)
        used +=
            (size_t)sprintf(text + used, "entry %u of %u is %x\n", line % 97, line % 13, line % 211 * 40503);
    stock = train_on((uint8_t *)text, used, &stock_size);

    const cfs_kernel *const *families[] = {cfs_lz_kernels, cfs_model_kernels, cfs_media_kernels,
                                           cfs_paper_kernels};
    for (size_t i = 0; i < sizeof families / sizeof *families; i++)
        for (const cfs_kernel *const *kernel = families[i]; *kernel; kernel++)
            if (is_wanted((*kernel)->name)) {
                targets[target_count].kernel = *kernel;
                targets[target_count++].stock = (*kernel)->prime ? (*kernel)->prime(stock, stock_size) : NULL;
            }
    if (!target_count) {
        fputs("fuzz: no codec has any of those names; `cfs codecs` lists them\n", stderr);
        exit(2);
    }
    return 0;
}

/* Decode any bytes to `size`; if `expected` is not NULL they must give that. */
static void decode(const cfs_kernel *kernel, const uint8_t *payload, size_t length, size_t size, void *primed,
                   const uint8_t *expected)
{
    uint8_t *src = copy_of(payload, length), *dst = malloc(size);
    int status = kernel->decode(src, length, dst, size, primed);
    REQUIRE(status == 0 || status == CFS_MALFORMED);
    REQUIRE(!expected || (status == 0 && memcmp(dst, expected, size) == 0));
    free(src);
    free(dst);
}

static size_t number_at(const uint8_t *bytes)
{
    return bytes[0] | (size_t)bytes[1] << 8;
}

/* Take each byte as a small step from its neighbours, for the codecs that look for samples and rows. */
static void make_picture(uint8_t *bytes, size_t size, const header *head)
{
    size_t pixel = 1 + (head->pixel - 1u) % 8, row = pixel + head->row;
    int steps = 1 << head->pixel / 32;
    for (size_t i = 0; i < size; i++) {
        int west = i >= pixel ? bytes[i - pixel] : 0, north = i >= row ? bytes[i - row] : west;
        bytes[i] = (uint8_t)((west + north + 1) / 2 + bytes[i] % steps - steps / 2);
    }
}

static void round_trip(const cfs_kernel *kernel, const header *head, const uint8_t *body, size_t body_size,
                       void *primed)
{
    int options[CFS_MAX_OPTIONS] = {0};
    for (size_t i = 0; kernel->options[i].name; i++) {
        const cfs_option *option = &kernel->options[i];
        int choice = head->options[i];
        options[i] =
            choice ? option->least + (choice - 1) % (option->most - option->least + 1) : option->standard;
    }
    size_t size = body_size + ((head->flags & STRETCHED) == STRETCHED ? STRETCHED_SIZE : 0);
    size_t capacity = head->flags & TIGHT ? number_at(head->size) % (size + 1) : 16 * size + 1024;
    uint8_t *src = malloc(size), *payload = malloc(capacity);
    for (size_t i = 0; i < size; i++) /* each repeat differs, but the last lap is like the first */
        src[i] = (uint8_t)(body[i % STRETCHED_SIZE % body_size] +
                           i % STRETCHED_SIZE / body_size * head->damage[2]);
    if (head->pixel)
        make_picture(src, size, head);

    ptrdiff_t length = kernel->encode(src, size, payload, capacity, options, primed);
    REQUIRE(length == CFS_NO_ROOM ? head->flags & TIGHT : length >= 0 && (size_t)length <= capacity);
    if (length >= 0)
        decode(kernel, payload, (size_t)length, size, primed, src);
    if (length > 0) {
        size_t at = number_at(head->damage) % (size_t)length;
        payload[at] ^= head->damage[2];
        decode(kernel, payload, head->damage[2] ? (size_t)length : at, size, primed, NULL);
    }
    media_recognise(src, size);
    free(src);
    free(payload);
}

/* Code the body against a part of itself with one byte changed, and then decode damaged and made-up payloads. */
static void against_base(const cfs_kernel *kernel, const header *head, const uint8_t *body, size_t size,
                         void *primed)
{
    size_t start = number_at(head->size) % size, capacity = head->flags & TIGHT ? head->row : 2 * size + 64;
    uint8_t *changed = copy_of(body + start, size - start), *payload = malloc(capacity), *dst = malloc(size);
    changed[number_at(head->damage) % (size - start)] ^= 1;
    cfs_base base = {changed, size - start};
    delta_options options = {DELTA_LEAST_COPY + head->options[0], head->options[1]};
    ptrdiff_t length = cfs_delta_encode(kernel, body, size, base, payload, capacity, options, primed);
    REQUIRE(length == CFS_NO_ROOM ? head->flags & TIGHT : length > 0 && (size_t)length <= capacity);
    if (length > 0) {
        uint8_t *exact = copy_of(payload, (size_t)length);
        REQUIRE(!cfs_delta_decode(kernel, exact, (size_t)length, base, dst, size, primed));
        REQUIRE(!memcmp(dst, body, size));
        exact[head->pixel % (size_t)length] ^= head->damage[2];
        REQUIRE(cfs_delta_decode(kernel, exact, (size_t)length, base, dst, size, primed) != CFS_NO_MEMORY);
        free(exact);
    }
    REQUIRE(cfs_delta_decode(kernel, body, size, base, dst, size, primed) != CFS_NO_MEMORY);
    free(changed);
    free(payload);
    free(dst);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    if (size <= sizeof(header))
        return 0;
    const header *head = (const header *)data;
    const uint8_t *body = data + sizeof *head;
    size_t body_size = size - sizeof *head, dictionary_size = body_size / 2;
    const cfs_kernel *kernel = targets[head->kernel % target_count].kernel;
    void *primed = head->flags & STOCK_PRIMED ? targets[head->kernel % target_count].stock : NULL;
    void *own = NULL;
    uint8_t *dictionary = NULL;
    if (!primed && kernel->prime && head->flags & SELF_PRIMED) {
        dictionary = head->flags & TRAINED ? train_on(body, body_size, &dictionary_size)
                                           : copy_of(body, dictionary_size);
        primed = own = dictionary_size ? kernel->prime(dictionary, dictionary_size) : NULL;
    }

    if (kernel->encode_gaps && (head->flags & STRETCHED) == AGAINST_BASE)
        against_base(kernel, head, body, body_size, primed);
    else if (head->flags & ROUND_TRIP)
        round_trip(kernel, head, body, body_size, primed);
    else
        decode(kernel, body, body_size, number_at(head->size) + 1, primed, NULL);

    if (own)
        kernel->release(own);
    free(dictionary);
    return 0;
}
