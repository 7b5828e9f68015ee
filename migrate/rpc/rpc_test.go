package rpc

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
)

func sampleMigration() *Migration {
	m := &Migration{Cookie: []byte("<c/>\x00"), Flags: Live | Persist, Cancelled: true}
	m.params = []param{{"from_the_future", 4, []byte("12345678")}}
	m.Set(MigrateDisks, "vda", "vdb")
	return m
}

func TestUnknownParametersSurviveAnEdit(t *testing.T) {
	m, err := ParseMigration(Finish, sampleMigration().Encode(Finish))
	if err != nil {
		t.Fatal(err)
	}
	if !slices.Equal(m.All(MigrateDisks), []string{"vda", "vdb"}) || !m.Cancelled || m.Flags != Live|Persist {
		t.Errorf("parsed %+v", m)
	}
	m.Set(MigrateDisks)
	encoded := m.Encode(Finish)
	if bytes.Contains(encoded, []byte("vda")) || !bytes.Contains(encoded, []byte("\x00\x00\x00\x0412345678")) {
		t.Errorf("encoded %q", encoded)
	}
}

func TestOldPrepareBecomesParameters(t *testing.T) {
	var e encoder
	e.bytes([]byte("cookie"))
	e.optional("tcp://elsewhere")
	e.words(0, uint32(Live))
	e.optional("renamed")
	e.words(0, 0)
	e.bytes([]byte("<domain/>"))
	m, err := ParseMigration(OldPrepare, e)
	if err != nil || m.Get(DomainName) != "renamed" || m.Get(DomainXML) != "<domain/>" || m.Flags != Live {
		t.Errorf("parsed %+v, %v", m, err)
	}
}

func TestErrorsKeepTheirOrigin(t *testing.T) {
	theirs := newError(42, "no such domain")
	if got := AsError(fmt.Errorf("prepare: %w", theirs)); got != theirs {
		t.Errorf("libvirt's error became %q", got)
	}
	if got := AsError(errors.New("link down")).Error(); got != "handoff: link down" {
		t.Errorf("our error became %q", got)
	}
	if !IsCancelled(Cancelled()) || IsCancelled(theirs) {
		t.Error("IsCancelled is wrong")
	}
}

func TestNBDPortIsSetOnce(t *testing.T) {
	for _, old := range []string{"", "<nbd port='1'/>", "<nbd port='1'>\n<disk target='vda'/>\n</nbd>"} {
		cookie, err := WithNBDPort([]byte("<qemu-migration>"+old+"<name>g</name></qemu-migration>\n\x00"), 77)
		const want = "<qemu-migration><name>g</name><nbd port='77'/></qemu-migration>\n\x00"
		if err != nil || string(cookie) != want {
			t.Errorf("%q gave %q, %v", old, cookie, err)
		}
	}
}

func TestOversizedPacketIsRefusedUnread(t *testing.T) {
	_, err := NewConn(bytes.NewBuffer(Words(maxPacket+1, 0, 0, 0, 0, 0, 0))).Read()
	if err == nil || !strings.Contains(err.Error(), "outside") {
		t.Errorf("got %v", err)
	}
}

func FuzzMigration(f *testing.F) {
	f.Add(uint32(Finish), sampleMigration().Encode(Finish))
	f.Add(uint32(OldFinish), Words(0, 0, 0, 0, 0, 0, 0))
	f.Fuzz(func(t *testing.T, procedure uint32, payload []byte) {
		_, _ = NewConn(bytes.NewBuffer(payload)).Read()
		_, _ = ParsePrepared(Procedure(procedure), payload)
		_, _ = ParseCookie(payload)
		_ = (&Error{payload}).Error()
		m, err := ParseMigration(Procedure(procedure), payload)
		if err != nil || Procedure(procedure) < Prepare {
			return
		}
		again, err := ParseMigration(Finish, m.Encode(Finish))
		if err != nil || !bytes.Equal(again.Encode(Finish), m.Encode(Finish)) {
			t.Errorf("changed on a round trip: %v", err)
		}
	})
}
