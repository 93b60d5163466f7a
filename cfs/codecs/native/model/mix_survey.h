/* A look at a block before `mix` codes it, to choose how it will be modelled. */
#ifndef CFS_MODEL_MIX_SURVEY_H
#define CFS_MODEL_MIX_SURVEY_H

#include "frame.h"

/* Return the mode that the counts of bytes[0, size) suggest: text or binary, and an alphabet.
 * Priming calls it too, so unlike the survey it is part of the format. */
uint8_t cfs_mix_classify(const uint8_t *bytes, size_t size);

/* Return a header with the mode and the period that suit block[0, size). */
frame_header cfs_mix_survey(const uint8_t *block, size_t size);

#endif
