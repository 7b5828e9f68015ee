package domxml

import (
	"reflect"
	"testing"
)

func TestOnlyOurOwnTrimNoteIsRead(t *testing.T) {
	const ours = `<handoff:trim xmlns:handoff="` + TrimNamespace + `" `
	for metadata, want := range map[string]*TrimNote{
		`<x:trim xmlns:x="urn:other"/>` + ours + `memory="4096" statsPeriod="30"/>`: {Memory: 4096, StatsPeriod: 30},

		``: nil,
		`<x:trim xmlns:x="urn:other" memory="4096"/>`: nil,
		ours + `memory="0"/>`:                         nil,
		ours + `memory="much"/>`:                      nil,
		ours + `memory="4096" statsPeriod="-1"/>`:     nil,
	} {
		definition, err := ParseDefinition(
			`<domain><uuid>00112233-4455-6677-8899-aabbccddeeff</uuid><metadata>` + metadata + `</metadata></domain>`)
		if err != nil {
			t.Fatal(err)
		}
		if !reflect.DeepEqual(definition.TrimNote, want) {
			t.Errorf("%s gives %+v, want %+v", metadata, definition.TrimNote, want)
		}
	}
}
