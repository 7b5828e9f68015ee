package reduce

import (
	"cmp"
	"context"
	"errors"
	"io"
	"sync"
)

// ErrBaseChanged means that an archive needs a block that its base no longer has.
var ErrBaseChanged = errors.New("the base has changed since it was indexed")

// An Archive is segments with nobody at the other end, as in a file.
type Archive struct {
	Common
	Spill Spill
}

type duplex struct {
	io.Reader
	io.Writer
}

type writerFunc func([]byte) (int, error)

func (f writerFunc) Write(data []byte) (int, error) { return f(data) }

// Pack writes to w the segments for what produce writes.
func (a Archive) Pack(ctx context.Context, w io.Writer, cores *Cores, tuning Tuning, produce func(*Encoder) error) (Stats, error) {
	acknowledgements, acknowledge := io.Pipe()
	requests, never := io.Pipe()
	store := writerFunc(func(segment []byte) (int, error) {
		n, err := w.Write(segment)
		if err == nil {
			_, err = acknowledge.Write(make([]byte, 4))
		}
		return n, err
	})
	tuning.Queue = MaxSegment
	wire := Wire{Segments: duplex{acknowledgements, store}, Repairs: duplex{requests, io.Discard}}
	encoder := NewEncoder(ctx, wire, a.Common, a.Spill, cores, tuning)
	encoder.fillSegments = true
	var running sync.WaitGroup
	running.Go(func() { _ = encoder.Run() }) // Its error also comes from each write, and from Sync.
	err := produce(encoder)
	syncErr := encoder.Sync() // Even after a failure, the segments in flight must land before the wire closes.
	acknowledge.Close()
	never.Close()
	running.Wait()
	return encoder.Stats(), cmp.Or(err, syncErr)
}

// Unpack gives sink the writes of the segments in r.
func (a Archive) Unpack(r io.Reader, sink Sink) error {
	refuse := writerFunc(func([]byte) (int, error) { return 0, ErrBaseChanged })
	return Decode(Wire{duplex{r, io.Discard}, duplex{r, refuse}}, a.Common, a.Spill, sink)
}
