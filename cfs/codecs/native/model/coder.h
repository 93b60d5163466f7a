/* One face on both ends of the range coder, so that a model's loop is written once.
 * `decoding` is a constant wherever these are inlined. */
#ifndef CFS_MODEL_CODER_H
#define CFS_MODEL_CODER_H

#include "arithmetic.h"

typedef struct {
    rc_encoder encoder;
    rc_decoder decoder;
    bool priming; /* encode to the end, though the output is thrown away */
    const uint8_t *known; /* NULL, or as in cfs_text: such bytes are learned and not coded */
} model_coder;

/* A coder for bytes that are only learned. */
ALWAYS_INLINE model_coder learning_coder(void)
{
    model_coder coder = {.priming = true};
    rc_encoder_init(&coder.encoder, NULL, 0);
    return coder;
}

/* Encode `bit` or decode one, and return it. */
ALWAYS_INLINE int code_bit(model_coder *coder, bool decoding, int bit, int p1)
{
    if (decoding)
        return rc_decode_bit(&coder->decoder, (uint32_t)p1);
    rc_encode_bit(&coder->encoder, bit, (uint32_t)p1);
    return bit;
}

/* Whether the payload has run out, so that coding on would be in vain. */
ALWAYS_INLINE bool coder_spent(const model_coder *coder, bool decoding)
{
    if (decoding)
        return rc_decoder_overrun(&coder->decoder);
    return rc_encoder_full(&coder->encoder) && !coder->priming;
}

#endif
