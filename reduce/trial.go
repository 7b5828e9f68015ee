package reduce

import (
	"cmp"
	"context"
	"net"
	"sync"
)

// A Trial sends writes through an encoder to a decoder in this process, to see what
// they would cost.
type Trial struct {
	Common
	Cores *Cores
	// Spills hold the encoder's history and the decoder's.
	Spills [2]Spill
}

// Run gives produce the encoder, and returns its totals.
func (t Trial) Run(ctx context.Context, tuning Tuning, produce func(Sink) error) (Stats, error) {
	segmentsOut, segmentsIn := net.Pipe()
	repairsOut, repairsIn := net.Pipe()
	hangUp := func() {
		segmentsOut.Close()
		repairsOut.Close()
	}
	tuning.Queue = MaxSegment
	encoder := NewEncoder(ctx, Wire{segmentsOut, repairsOut}, t.Common, t.Spills[0], t.Cores, tuning)
	var decodeErr error
	var running sync.WaitGroup
	running.Go(func() {
		decodeErr = Decode(Wire{segmentsIn, repairsIn}, t.Common, t.Spills[1], Discard)
		hangUp()
	})
	err := encoder.runLocally(func(e *Encoder) error { return produce(e) }, hangUp)
	running.Wait()
	return encoder.Stats(), cmp.Or(decodeErr, err)
}

// Discard is a sink that drops all that it is given.
var Discard Sink = discard{}

type discard struct{}

func (discard) Write(Space, int64, []byte) error { return nil }
func (discard) Zero(Space, int64, int64) error   { return nil }
func (discard) Opaque(Space, []byte) error       { return nil }
func (discard) Barrier(Space, Barrier) error     { return nil }
