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
func (a Archive) Pack(
	ctx context.Context, w io.Writer, cores *Cores, tuning Tuning, produce func(*Encoder) error,
) (Stats, error) {
	acknowledgements, acknowledge := io.Pipe()
	requests, noRequests := io.Pipe()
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
	err := encoder.runLocally(produce, func() {
		acknowledge.Close()
		noRequests.Close()
	})
	return encoder.Stats(), err
}

// runLocally runs an encoder that has no link for as long as produce writes, and then closes its wire.
func (e *Encoder) runLocally(produce func(*Encoder) error, closeWire func()) error {
	e.fillSegments = true
	var running sync.WaitGroup
	running.Go(func() { _ = e.Run() }) // Its error also comes from each write, and from Sync.
	err := produce(e)
	syncErr := e.Sync() // Even after a failure, the segments in flight must arrive before the wire closes.
	closeWire()
	running.Wait()
	return cmp.Or(err, syncErr)
}

// Unpack gives sink the writes of the segments in r.
func (a Archive) Unpack(r io.Reader, sink Sink) error {
	refuse := writerFunc(func([]byte) (int, error) { return 0, ErrBaseChanged })
	return Decode(Wire{duplex{r, io.Discard}, duplex{r, refuse}}, a.Common, a.Spill, sink)
}
