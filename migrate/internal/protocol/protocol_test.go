package protocol

import (
	"bytes"
	"encoding/binary"
	"slices"
	"strings"
	"testing"
)

func TestOversizedMessagesAreRefused(t *testing.T) {
	many := `{"plan":{"disks":[` + strings.Repeat("{},", maxValues+1) + `{}]}}`
	for _, message := range [][]byte{
		binary.BigEndian.AppendUint32(nil, maxMessage+1),
		append(binary.BigEndian.AppendUint32(nil, uint32(len(many))), many...),
	} {
		_, err := Read[Request](bytes.NewReader(message))
		if err == nil || !strings.Contains(err.Error(), "a message") {
			t.Errorf("got %v", err)
		}
	}
}

func TestHostsAgreeOnWhatBothHave(t *testing.T) {
	for greeting, want := range map[string]Extensions{
		`{"hello":{}}`: {},
		`{"hello":{},"extensions":["sharing-evidence"]}`:                      {SharingEvidence},
		`{"hello":{},"extensions":["of-a-later-release","sharing-evidence"]}`: {SharingEvidence},
	} {
		message := append(binary.BigEndian.AppendUint32(nil, uint32(len(greeting))), greeting...)
		request, err := Read[Request](bytes.NewReader(message))
		if got := request.Extensions.Agree(); err != nil || !slices.Equal(got, want) {
			t.Errorf("%s: they agree on %q: %v", greeting, got, err)
		}
	}
}
