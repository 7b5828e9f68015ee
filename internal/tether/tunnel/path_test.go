package tunnel

import (
	"errors"
	"io"
	"testing"
	"time"
)

func TestProbeHasNoPacketAndFillsItsDatagram(t *testing.T) {
	for room := leastRoom; room < 1500; room++ {
		probe := probeOf(room)
		if len(probe) > room || len(probe) <= room-probeMargin {
			t.Fatalf("a probe has %d bytes, with room for %d", len(probe), room)
		}
		packets, err := reassembleAll([][]byte{probe})
		if !errors.Is(err, io.EOF) {
			t.Fatal(err)
		}
		for _, packet := range packets {
			if len(packet) > 0 {
				t.Fatalf("a probe has the packet %x", packet)
			}
		}
	}
}

func TestOnlyAPeerThatProbesIsMissed(t *testing.T) {
	var watch pathWatch
	small := fragmentAll(t, [][]byte{{0}}, leastRoom)[0]
	began := time.Now()
	for _, step := range []struct {
		second   time.Duration
		datagram []byte
		want     error
	}{
		{0, small, nil},
		{60, small, nil},
		{61, probeOf(leastRoom), nil},
		{65, small, nil},
		{70, probeOf(leastRoom), nil},
		{74, small, nil},
		{76, small, errPathShrank},
	} {
		if err := watch.see(step.datagram, began.Add(step.second*time.Second)); !errors.Is(err, step.want) {
			t.Errorf("after %d s: got %v, want %v", step.second, err, step.want)
		}
	}
}
