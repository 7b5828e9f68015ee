package catalog

import (
	"errors"
	"slices"
	"testing"

	"handoff/storage/internal/storagetest"
)

func TestDeliveryGoesOnAndIsChecked(t *testing.T) {
	c := New(t.TempDir())
	content := slices.Concat(storagetest.Noise(1, blockSize), storagetest.Noise(2, blockSize), make([]byte, 5120))
	id := identify(t, New(t.TempDir()), storagetest.RawFile(t, content)).ID()
	parts := []Part{{ID: id, Size: int64(len(content))}}
	deliver := func(wantFrom int64, block []byte) *Delivery {
		d, err := c.Receive("x", parts)
		storagetest.Must(t, err)
		t.Cleanup(d.Close)
		if from := d.Received()[0]; from != wantFrom {
			t.Fatalf("it goes on from %d, want %d", from, wantFrom)
		}
		storagetest.Must(t, d.Write(0, wantFrom, block))
		return d
	}
	if deliver(0, storagetest.Noise(9, blockSize)).Finish(t.Context()) == nil {
		t.Error("other content passed")
	}
	deliver(0, storagetest.Noise(1, blockSize)).Close()
	storagetest.Must(t, deliver(blockSize, storagetest.Noise(2, blockSize)).Finish(t.Context()))
	if bases, err := c.Bases(); err != nil || len(bases) != 1 || bases[0].Check() != nil {
		t.Errorf("the bases are %+v: %v", bases, err)
	}
	if _, err := c.Receive("x", parts); !errors.Is(err, ErrHasBase) {
		t.Errorf("a second delivery got %v", err)
	}
}
