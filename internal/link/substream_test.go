package pipeline

import (
	"errors"
	"io"
	"net"
	"testing"
)

func TestBranchDoesNotWaitForAnothersReader(t *testing.T) {
	near, far := net.Pipe()
	defer near.Close()
	ours, theirs := newFork(near), newFork(far)
	for number, text := range []string{"unread", "tags"} {
		if _, err := io.WriteString(branch{ours, uint8(number)}, text); err != nil {
			t.Fatal(err)
		}
	}
	got := make([]byte, 4)
	if _, err := io.ReadFull(branch{theirs, forTags}, got); err != nil || string(got) != "tags" {
		t.Errorf("got %q, %v", got, err)
	}
}

func TestForkRefusesWhatItCannotHold(t *testing.T) {
	for name, writes := range map[string][]branch{"an unknown branch": {{number: branches}}, "a flood": {{}, {}, {}}} {
		near, far := net.Pipe()
		theirs := newFork(far)
		for _, b := range writes {
			b.fork = &fork{lane: near}
			go func() { _, _ = b.Write(make([]byte, maxUnread/2)) }() // It ends with the pipe.
		}
		if _, err := (branch{theirs, forTags}).Read(make([]byte, 1)); !errors.Is(err, errBadFork) {
			t.Errorf("%s: %v", name, err)
		}
		near.Close()
	}
}
