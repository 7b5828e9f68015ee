package domxml

import "testing"

func domainWith(elements string) string {
	return "<domain><name>g</name><uuid>00112233445566778899aabbccddeeff</uuid>" + elements + "</domain>"
}

func TestStateFilesAreWhereLibvirtWouldLook(t *testing.T) {
	const usual = nvramDir + "/g_VARS.fd"
	for _, c := range []struct{ elements, name, want string }{
		{`<os firmware='efi'/>`, NVRAMFile, usual},
		{`<os firmware='efi'><nvram template='/t'/></os>`, NVRAMFile, usual},
		{`<os firmware='efi'><nvram>/vars</nvram></os>`, NVRAMFile, "/vars"},
		{`<os firmware='efi'><loader stateless='yes'/></os>`, NVRAMFile, ""},
		{
			`<os firmware='efi'><nvram type='network'><source protocol='nbd'><host name='h'/></source></nvram>` +
				`</os>`, NVRAMFile, "",
		},
		{`<os firmware='bios'/>`, NVRAMFile, ""},
		{`<os firmware='efi'><varstore path='/g.json'/></os>`, NVRAMFile, ""},
		{`<os firmware='efi'><varstore path='/g.json'/></os>`, varstoreFile, "/g.json"},
		{`<devices><pstore backend='acpi-erst'><path>/p</path></pstore></devices>`, pstoreFile, "/p"},
		{
			`<devices><memory model='dimm'/><memory model='nvdimm'><source><path>/n</path></source></memory>` +
				`</devices>`, "memory/1", "/n",
		},
	} {
		definition, err := ParseDefinition(domainWith(c.elements))
		if err != nil {
			t.Fatal(err)
		}
		if file, _ := definition.StateFile(c.name); file.Path != c.want {
			t.Errorf("%s has its %s at %q, want %q", c.elements, c.name, file.Path, c.want)
		}
	}
}

func TestWithNVRAM(t *testing.T) {
	for inside, want := range map[string]string{
		`<type>hvm</type>`:       `<type>hvm</type><nvram format='raw'>/a&amp;b</nvram>`,
		`<nvram template='/t'/>`: `<nvram template='/t' format='raw'>/a&amp;b</nvram>`,
	} {
		got, err := WithNVRAM(domainWith("<os>"+inside+"</os>"), "/a&b")
		if err != nil || got != domainWith("<os>"+want+"</os>") {
			t.Errorf("%s becomes %s: %v", inside, got, err)
		}
	}
}
