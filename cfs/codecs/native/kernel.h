/* What every codec kernel offers. Kernels know nothing of Python, and any thread may call them. */
#ifndef CFS_KERNEL_H
#define CFS_KERNEL_H

#include <stddef.h>
#include <stdint.h>

#define CFS_MAX_INPUT ((size_t)4 << 20)      /* the largest block size */
#define CFS_MAX_DICTIONARY ((size_t)1 << 20) /* larger ones measured no denser */
#define CFS_MAX_BASE (2 * CFS_MAX_INPUT)     /* two blocks, end to end */
#define CFS_MAX_OPTIONS 6

enum {
    CFS_NO_ROOM = -1,   /* the payload does not fit in `capacity` */
    CFS_MALFORMED = -2, /* the payload does not decode to exactly `size` bytes */
    CFS_NO_MEMORY = -3,
};

typedef struct {
    const char *name; /* NULL ends the list */
    int standard, least, most;
} cfs_option;

typedef struct {
    const uint8_t *bytes;
    size_t size;
} cfs_base;

/* A text of which the decoder has some bytes already. The others, at least one, are its gaps. */
typedef struct {
    uint8_t *bytes;
    const uint8_t *known; /* for each byte, 0 if it is in a gap */
    size_t size;          /* under 5 MiB */
} cfs_text;

typedef struct {
    const char *name;
    uint8_t id; /* stored in records: a released id decodes the same for ever */
    const char *summary;
    cfs_option options[CFS_MAX_OPTIONS + 1];

    /* Encode src[0, size), 1 <= size <= CFS_MAX_INPUT, writing only within dst[0, capacity).
     * `options` holds one value within range for each declared option; `primed` may be NULL.
     * Returns the payload's length, CFS_NO_ROOM or CFS_NO_MEMORY. */
    ptrdiff_t (*encode)(const uint8_t *src, size_t size, uint8_t *dst, size_t capacity,
                        const int *options, void *primed);

    /* Decode src[0, length) into dst[0, size), 1 <= size <= CFS_MAX_INPUT. Safe on any bytes: it
     * touches nothing outside the two ranges, and its time and memory are bounded by `size`.
     * Returns 0, CFS_MALFORMED or CFS_NO_MEMORY. */
    int (*decode)(const uint8_t *src, size_t length, uint8_t *dst, size_t size, void *primed);

    /* NULL for a kernel that takes no dictionary. The caller keeps the dictionary's bytes (1 to
     * CFS_MAX_DICTIONARY) alive until `release`. Threads share the result, so whatever it builds
     * on first use it builds under a lock of its own. Returns NULL when out of memory. */
    void *(*prime)(const uint8_t *dictionary, size_t size);
    void (*release)(void *primed);

    /* NULL for a kernel that takes no base. As `encode` and `decode`, but they code only a text's gaps,
     * and learn from the rest. */
    ptrdiff_t (*encode_gaps)(cfs_text text, uint8_t *dst, size_t capacity, void *primed);
    int (*decode_gaps)(const uint8_t *src, size_t length, cfs_text text, void *primed);
} cfs_kernel;

/* Each family's kernels; NULL ends a list. */
extern const cfs_kernel *const cfs_lz_kernels[];
extern const cfs_kernel *const cfs_model_kernels[];
extern const cfs_kernel *const cfs_media_kernels[];
extern const cfs_kernel *const cfs_paper_kernels[];

#endif
