package tunnel

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"slices"
	"testing"
)

func reassembleAll(datagrams [][]byte) (packets [][]byte, err error) {
	j := reassembler{next: func() ([]byte, error) {
		if len(datagrams) == 0 {
			return nil, io.EOF
		}
		datagram := datagrams[0]
		datagrams = datagrams[1:]
		return datagram, nil
	}}
	for {
		packet, err := j.receive()
		if err != nil {
			return packets, err
		}
		packets = append(packets, slices.Clone(packet))
	}
}

func fragmentAll(t *testing.T, packets [][]byte, room int) (datagrams [][]byte) {
	c := fragmenter{room: func() int { return room }, send: func(datagram []byte) error {
		if len(datagram) > room {
			t.Fatalf("a datagram has %d bytes, with room for %d", len(datagram), room)
		}
		datagrams = append(datagrams, slices.Clone(datagram))
		return nil
	}}
	for _, packet := range packets {
		if err := c.put(packet); err != nil {
			t.Fatal(err)
		}
	}
	if err := c.flush(); err != nil {
		t.Fatal(err)
	}
	return datagrams
}

func TestPacketsArriveWholeOrNotAtAll(t *testing.T) {
	noise := rand.NewChaCha8([32]byte{})
	random := rand.New(noise)
	for round := range 20 {
		var sent [][]byte
		isSent := map[string]bool{}
		for range 300 {
			sizes := []int{1, 60, 1515, 9019, MaxPacket, 1 + random.IntN(3000)}
			packet := make([]byte, sizes[random.IntN(len(sizes))])
			_, _ = noise.Read(packet) // It never fails.
			sent = append(sent, packet)
			isSent[string(packet)] = true
		}
		datagrams := fragmentAll(t, sent, 1100+round*17)
		for few := range slices.Chunk(datagrams, 8) {
			random.Shuffle(len(few), func(i, j int) { few[i], few[j] = few[j], few[i] })
		}
		got, _ := reassembleAll(datagrams)
		slices.SortFunc(got, bytes.Compare)
		slices.SortFunc(sent, bytes.Compare)
		if !slices.EqualFunc(got, sent, bytes.Equal) {
			t.Fatalf("round %d: %d of %d packets came through reordering, or some changed", round, len(got), len(sent))
		}
		got, _ = reassembleAll(slices.DeleteFunc(datagrams, func([]byte) bool { return random.IntN(20) == 0 }))
		if len(got) < len(sent)/2 ||
			slices.ContainsFunc(got, func(packet []byte) bool { return !isSent[string(packet)] }) {
			t.Fatalf("round %d: %d packets came through loss, or some changed", round, len(got))
		}
	}
}

func TestFullFramesShareDatagrams(t *testing.T) {
	datagrams := fragmentAll(t, slices.Repeat([][]byte{make([]byte, 1515)}, 1000), 1412)
	if len(datagrams) > 1085 {
		t.Errorf("1,000 frames take %d datagrams", len(datagrams))
	}
}

func FuzzReassembler(f *testing.F) {
	f.Add([]byte{0, 1, 0, 0, 0, 1, 'a', 0, 1, 0, 1, 0x80, 1, 'b'})
	f.Add([]byte{0, 1, 0xff, 0xff, 0x80, 1, 'a'})
	f.Add([]byte{0, 1, 0, 0, 0, 9, 'a'})
	f.Fuzz(func(t *testing.T, datagram []byte) {
		packets, err := reassembleAll([][]byte{datagram})
		isTooLong := func(packet []byte) bool { return len(packet) > MaxPacket }
		if !errors.Is(err, io.EOF) && !errors.Is(err, errMalformed) || slices.ContainsFunc(packets, isTooLong) {
			t.Errorf("%d packets, and %v", len(packets), err)
		}
	})
}
