package tunnel

import (
	"bytes"
	"errors"
	"time"
)

// QUIC never lowers the size of packet that it has found, so a path that shrinks loses the full ones and
// still passes the small. Each end therefore sends a probe now and then, which is a full datagram of empty
// fragments. An end that misses them ends the tunnel, and the next tunnel measures the path anew.

const (
	probeEvery = time.Second
	// Other datagrams are this much smaller, since QUIC may add an acknowledgement to their packets.
	probeMargin = 24
)

var (
	errPathShrank = errors.New("the path has stopped carrying full packets")

	// emptyFragment is a whole packet of no bytes, which every release passes over.
	emptyFragment = []byte{0, 0, 0, 0, lastFragment >> 8, 0}
)

func probeOf(size int) []byte { return bytes.Repeat(emptyFragment, size/len(emptyFragment)) }

// A pathWatch follows the probes from the other end.
type pathWatch struct {
	// probedAt stays zero with a peer of release 0.2.0, which sends none.
	probedAt time.Time
}

// see takes each datagram that arrives, and fails once the probes are overdue.
func (w *pathWatch) see(datagram []byte, now time.Time) error {
	if bytes.HasPrefix(datagram, emptyFragment) {
		w.probedAt = now
	}
	if !w.probedAt.IsZero() && now.Sub(w.probedAt) > SilenceLimit {
		return errPathShrank
	}
	return nil
}
