package disks

import (
	"bytes"
	"context"
	"math/rand/v2"
	"testing"
	"testing/synctest"
	"time"

	"handoff/internal/syncx"
	"handoff/migrate/internal/protocol"
	"handoff/migrate/internal/source/phase"
	"handoff/reduce"
)

// A diskCopy is what the encoder has been given of one disk.
type diskCopy struct {
	Encoder
	content []byte
}

func (c *diskCopy) Write(_ reduce.Space, offset int64, data []byte) error {
	copy(c.content[offset:], data)
	return nil
}

func (c *diskCopy) Zero(_ reduce.Space, offset, length int64) error {
	clear(c.content[offset:][:length])
	return nil
}

// newQueuedSender has two mirrors, and has not had its turn.
func newQueuedSender(ctx context.Context, stateDir string) *Sender {
	d := NewSender(ctx, Options{Phases: phase.NewProgress(), StateDir: stateDir, MemoryBegun: syncx.NewLatch()})
	for _, name := range []string{"first", "second"} {
		disk := &protocol.DiskOffer{Export: name, Method: protocol.Mirrored}
		d.layers = append(d.layers, &layer{disk: disk, plan: protocol.LayerPlan{Action: protocol.Mirror}})
	}
	return d
}

func TestWritesAreAnsweredAndKeptWhileMirrorsStart(t *testing.T) {
	// A write that waited would deadlock the bubble.
	synctest.Test(t, func(t *testing.T) {
		const size = writeBehind + 4<<20
		d := newQueuedSender(t.Context(), t.TempDir())
		first := d.OpenExport("first")
		want := make([]byte, size)
		noise := rand.NewChaCha8([32]byte{})
		for _, part := range [][2]int64{{0, size}, {512, 3 * pieceSize}, {pieceSize, 2 * pieceSize}} {
			data := want[part[0]:part[1]]
			_, _ = noise.Read(data) // It never fails.
			if err := first.Write(part[0], data); err != nil {
				t.Fatal(err)
			}
		}
		clear(want[4*pieceSize : 5*pieceSize])
		if err := first.Zero(4*pieceSize, pieceSize); err != nil {
			t.Fatal(err)
		}
		if held := d.mirrors.backlog(); held > 1<<20 {
			t.Errorf("%d bytes are held in memory", held)
		}

		got := &diskCopy{content: bytes.Repeat([]byte{1}, size)}
		d.encoder = got
		if err := d.drainMirrors(); err != nil {
			t.Fatal(err)
		}
		if !bytes.Equal(got.content, want) {
			t.Error("the copy differs")
		}
	})
}

func TestWritesWaitUnlessMirrorsAreStarting(t *testing.T) {
	for name, prepare := range map[string]func(*Sender){
		"the last mirror has written": func(d *Sender) { _ = d.OpenExport("second").Zero(0, 512) },
		"the last mirror has nothing to copy": func(d *Sender) {
			d.OpenExport("second")
			time.Sleep(silentMirror)
		},
		"there is one mirror": func(d *Sender) { d.layers = d.layers[:1] },
		"the overflow file is full": func(d *Sender) {
			overflow, _ := d.overflow()
			overflow.limit = 0
		},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				d := newQueuedSender(t.Context(), t.TempDir())
				prepare(d)
				result := make(chan error, 1)
				go func() { result <- d.OpenExport("first").Write(0, make([]byte, 512)) }()
				synctest.Wait()
				if len(result) > 0 {
					t.Fatal("a handoff took data before its turn")
				}
				d.Phases.Enter(phase.SendingDisks)
				if err := <-result; err != nil {
					t.Error(err)
				}
			})
		})
	}
}

func TestDamagedOverflowFailsTheHandoff(t *testing.T) {
	d := newQueuedSender(t.Context(), t.TempDir())
	if err := d.OpenExport("first").Write(0, make([]byte, 512)); err != nil {
		t.Fatal(err)
	}
	overflow, _ := d.overflow()
	if _, err := overflow.file.WriteAt([]byte("damage"), 100); err != nil {
		t.Fatal(err)
	}
	d.encoder = &diskCopy{content: make([]byte, 512)}
	if d.drainMirrors() == nil {
		t.Error("the damaged write was sent")
	}
}
