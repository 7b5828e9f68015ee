package migrate

import (
	"bytes"
	"encoding/binary"
	"math/rand/v2"
	"strings"
	"testing"
	"testing/synctest"

	"handoff/migrate/rpc"
	"handoff/storage"
)

func TestMirrorQueueEndsWithTheLastWrites(t *testing.T) {
	const size = 8 * pieceSize
	for seed := range uint64(100) {
		random, q, layer := rand.New(rand.NewPCG(seed, 0)), newMirrorQueue(), &outgoingLayer{way: wayMirror}
		got, want := make([]byte, size), make([]byte, size)
		for i := range 50 {
			e := storage.Extent{Offset: random.Int64N(12) * pieceSize / 2, Length: (1 + random.Int64N(4)) * pieceSize / 2}
			data, err := make([]byte, e.Length), error(nil)
			if random.IntN(4) == 0 {
				err = q.add(&change{layer: layer, Extent: e})
			} else {
				data = bytes.Repeat([]byte{byte(i)}, len(data))
				err = q.write(layer, e.Offset, data)
			}
			if copy(want[e.Offset:], data); err != nil {
				t.Fatal(err)
			}
			if random.IntN(10) == 0 || i == 49 {
				for c := range q.drain() {
					clear(got[c.Offset:c.End()])
					copy(got[c.Offset:], c.data)
				}
			}
		}
		if !bytes.Equal(got, want) || q.size != 0 || len(q.pieces) != 0 {
			t.Fatalf("seed %d: the disks differ, or %d bytes are left", seed, q.size)
		}
	}
}

func TestMirrorQueueIsBoundedAndDropsRewrites(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		q, data := newMirrorQueue(), make([]byte, 1<<20)
		for range 100 {
			if err := q.write(nil, 0, data); err != nil {
				t.Fatal(err)
			}
		}
		result := make(chan error)
		go func() { result <- q.write(nil, 0, make([]byte, 2*writeBehind)) }()
		if synctest.Wait(); q.size > writeBehind+2*pieceSize {
			t.Errorf("it holds %d bytes", q.size)
		}
		if q.close(); <-result == nil {
			t.Error("the writer did not learn of the end")
		}
	})
}

func TestQEMUsLogTellsItsFate(t *testing.T) {
	const before = "08:00: initiating migration\n08:01: shutting down, reason=migrated\n09:00: starting up\n10:00: initiating migration\n"
	line := lastMigration(before)
	for after, want := range map[string]bool{
		"": false,
		"10:01: shutting down, reason=migrated\n":                                true,
		"noise\n10:01: shutting down, reason=migrated\n11:00: starting up\n":     true,
		"10:30: shutting down, reason=shutdown\n":                                false,
		"10:30: initiating migration\n10:31: shutting down, reason=migrated\n":   false,
		"10:30: shutting down, reason=crashed\n: shutting down, reason=migrated": false,
	} {
		if got := endedByMigration(before+after, line); got != want {
			t.Errorf("%q: got %t", after, got)
		}
	}
	if endedByMigration("10:01: shutting down, reason=migrated\n", line) {
		t.Error("a rotated log was believed")
	}
}

func TestOversizedMessagesAreRefused(t *testing.T) {
	many := `{"plan":{"disks":[` + strings.Repeat("{},", maxValues+1) + `{}]}}`
	for _, message := range [][]byte{
		binary.BigEndian.AppendUint32(nil, maxMessage+1),
		append(binary.BigEndian.AppendUint32(nil, uint32(len(many))), many...),
	} {
		if _, err := readMessage[request](bytes.NewReader(message)); err == nil || !strings.Contains(err.Error(), "a message") {
			t.Errorf("got %v", err)
		}
	}
}

func FuzzPlan(f *testing.F) {
	var m rpc.Migration
	m.Set(rpc.DomainXML, "<domain><name>g</name><uuid>00112233445566778899aabbccddeeff</uuid></domain>")
	var seed bytes.Buffer
	if err := writeMessage(&seed, request{Plan: &planRequest{ID: newID(), Arguments: m.Encode(rpc.Prepare)}}); err != nil {
		f.Fatal(err)
	}
	f.Add(seed.Bytes())
	f.Fuzz(func(t *testing.T, message []byte) {
		r, err := readMessage[request](bytes.NewReader(message))
		var in incoming
		if err != nil || r.Plan == nil || in.readPlan(r.Plan) != nil {
			return
		}
		if strings.Trim(in.id+in.definition.UUID, "0123456789abcdef-") != "" {
			t.Errorf("%q and %q would become file names", in.id, in.definition.UUID)
		}
	})
}

func FuzzLog(f *testing.F) {
	f.Add("10:00" + migrationLine + "10:01: shutting down, reason=migrated\n")
	f.Fuzz(func(t *testing.T, log string) {
		if endedByMigration(log, lastMigration(log)) && !strings.Contains(log, "reason=migrated") {
			t.Error("it was believed")
		}
	})
}
