package link

import (
	"errors"
	"io"
	"net"
	"testing"
)

func TestSubstreamDoesNotWaitForAnothersReader(t *testing.T) {
	near, far := net.Pipe()
	defer near.Close()
	ours, theirs := Substreams(near, 3), Substreams(far, 3)
	for number, text := range []string{"unread", "read"} {
		_, err := io.WriteString(ours[number], text)
		must(t, err)
	}
	got := make([]byte, 4)
	if _, err := io.ReadFull(theirs[1], got); err != nil || string(got) != "read" {
		t.Errorf("got %q, %v", got, err)
	}
}

// Peers of every release since 0.2.0 expect these very bytes.
func TestSubstreamHeaderNeverChanges(t *testing.T) {
	const want = "\x02\x00\x00\x00\x03abc"
	near, far := net.Pipe()
	defer near.Close()
	go func() { _, _ = io.WriteString(Substreams(near, 3)[2], "abc") }() // The read below checks it.
	got := make([]byte, len(want))
	if _, err := io.ReadFull(far, got); err != nil || string(got) != want {
		t.Errorf("got %q, %v", got, err)
	}
}

func TestSubstreamsRefuseWhatTheyCannotHold(t *testing.T) {
	for name, numbers := range map[string][]int{"an unknown substream": {3}, "a flood": {0, 0, 0}} {
		near, far := net.Pipe()
		ours, theirs := Substreams(near, 4), Substreams(far, 3)
		for _, number := range numbers {
			go func() { _, _ = ours[number].Write(make([]byte, maxUnread/2)) }() // It ends with the pipe.
		}
		if _, err := theirs[1].Read(make([]byte, 1)); !errors.Is(err, errBadSubstream) {
			t.Errorf("%s: %v", name, err)
		}
		near.Close()
	}
}
