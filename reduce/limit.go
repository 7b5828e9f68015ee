package reduce

import "handoff/reduce/internal/format"

// A newLimit bounds the new blocks that an encoder sends. The encoder's mutex guards it.
type newLimit struct {
	isSet bool
	// Both are in bytes.
	remaining, leftOut int64
}

// LimitNew is for a decoder that only keeps blocks, and has room for so many bytes of them. New blocks
// beyond that are left out, so its sink never sees their writes. Those that it has are still referred to.
func (e *Encoder) LimitNew(bytes int64) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.limit = newLimit{isSet: true, remaining: bytes}
}

// LeftOut returns the bytes that LimitNew has held back so far.
func (e *Encoder) LeftOut() int64 {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.limit.leftOut
}

// admit counts a block that will take room at the decoder, and reports whether it fits. The caller holds e.mu.
func (e *Encoder) admit(b *examined) (isAdmitted bool) {
	if !e.limit.isSet || !b.IsNew() || b.Op == format.OpFoundToHistory || e.history.Has(b.digest) {
		return true
	}
	if e.limit.remaining < BlockSize {
		e.limit.leftOut += BlockSize
		return false
	}
	e.limit.remaining -= BlockSize
	return true
}
