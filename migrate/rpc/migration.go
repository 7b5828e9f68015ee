package rpc

import (
	"encoding/binary"
	"fmt"
	"slices"
)

// Flags are libvirt's VIR_MIGRATE flags.
type Flags uint32

// The flags that matter to a relay.
const (
	Live            Flags = 1 << 0
	Tunnelled       Flags = 1 << 2
	Persist         Flags = 1 << 3
	Paused          Flags = 1 << 5
	CopyAll         Flags = 1 << 6
	CopyIncremental Flags = 1 << 7
	Offline         Flags = 1 << 10
	AutoConverge    Flags = 1 << 13
	PostCopy        Flags = 1 << 15
	TLS             Flags = 1 << 16
	Parallel        Flags = 1 << 17
	SyncWrites      Flags = 1 << 18
	PostCopyResume  Flags = 1 << 19
	ZeroCopy        Flags = 1 << 20

	CopyStorage = CopyAll | CopyIncremental
)

// Has reports whether any of these flags is set.
func (f Flags) Has(flags Flags) bool { return f&flags != 0 }

// Names of parameters.
const (
	DomainXML     = "destination_xml"
	PersistentXML = "persistent_xml"
	DomainName    = "destination_name"
	MigrateURI    = "migrate_uri"
	ListenAddress = "listen_address"
	MigrateDisks  = "migrate_disks"
	DisksPort     = "disks_port"
	DisksURI      = "disks_uri"
	TargetZero    = "migrate_disks_target_zero"
)

const (
	typeInt    = 1
	typeString = 7
	maxParams  = 256
)

// The size of a value of each type other than string.
var valueSizes = map[uint32]uint64{1: 4, 2: 4, 3: 8, 4: 8, 5: 8, 6: 4}

type param struct {
	name  string
	kind  uint32
	value []byte
}

// A Migration is the arguments of Prepare, PrepareTunnel or Finish.
type Migration struct {
	Cookie    []byte
	Flags     Flags
	Cancelled bool // of Finish only

	params []param
}

// ParseMigration also reads the old calls, which had no typed parameters.
func ParseMigration(procedure Procedure, payload []byte) (*Migration, error) {
	m, d := &Migration{}, &decoder{rest: payload}
	switch procedure {
	case OldPrepare:
		m.Cookie = d.bytes()
		d.optional()
		m.Flags = Flags(binary.BigEndian.Uint64(d.take(8)))
		if name := d.optional(); name != "" {
			m.Set(DomainName, name)
		}
		d.take(8)
		m.Set(DomainXML, string(d.bytes()))
	case OldFinish:
		m.Set(DomainName, string(d.bytes()))
		m.Cookie = d.bytes()
		d.optional()
		d.optional()
		m.Flags = Flags(binary.BigEndian.Uint64(d.take(8)))
	default:
		if err := m.parseParams(d); err != nil {
			return nil, err
		}
		m.Cookie = d.bytes()
		m.Flags = Flags(d.word())
	}
	if procedure == Finish || procedure == OldFinish {
		m.Cancelled = d.word() != 0
	}
	return m, d.err
}

func (m *Migration) parseParams(d *decoder) error {
	count := d.word()
	if count > maxParams {
		return fmt.Errorf("%d migration parameters are over the limit of %d", count, maxParams)
	}
	for range count {
		p := param{name: string(d.bytes()), kind: d.word()}
		if size, fixed := valueSizes[p.kind]; fixed {
			p.value = d.take(size)
		} else if p.kind == typeString {
			p.value = d.bytes()
		} else {
			return errMalformed
		}
		// libvirt reads a name or a string only up to a NUL, so it would see other text than we do.
		if slices.Contains([]byte(p.name), 0) || p.kind == typeString && slices.Contains(p.value, 0) {
			return errMalformed
		}
		m.params = append(m.params, p)
	}
	return d.err
}

// Encode returns the payload of a call to Prepare, PrepareTunnel or Finish.
func (m *Migration) Encode(procedure Procedure) []byte {
	var e encoder
	e.words(uint32(len(m.params)))
	for _, p := range m.params {
		e.bytes([]byte(p.name))
		e.words(p.kind)
		if p.kind == typeString {
			e.bytes(p.value)
		} else {
			e = append(e, p.value...)
		}
	}
	e.bytes(m.Cookie)
	e.words(uint32(m.Flags))
	if procedure == Finish && m.Cancelled {
		e.words(1)
	} else if procedure == Finish {
		e.words(0)
	}
	return e
}

// All returns every value of a string parameter.
func (m *Migration) All(name string) (values []string) {
	for _, p := range m.params {
		if p.name == name && p.kind == typeString {
			values = append(values, string(p.value))
		}
	}
	return values
}

// Get returns a string parameter, or "".
func (m *Migration) Get(name string) string { return append(m.All(name), "")[0] }

// Speed returns --bandwidth in bytes a second, or 0.
func (m *Migration) Speed() int64 {
	for _, p := range m.params {
		if p.name == "bandwidth" && len(p.value) == 8 {
			return int64(min(binary.BigEndian.Uint64(p.value), 1<<30)) << 20
		}
	}
	return 0
}

// Int returns a parameter of libvirt's type int, if the migration has it.
func (m *Migration) Int(name string) (value int, found bool) {
	for _, p := range m.params {
		if p.name == name && p.kind == typeInt {
			return int(int32(binary.BigEndian.Uint32(p.value))), true
		}
	}
	return 0, false
}

// Set replaces a parameter with these strings. With none, it removes it.
func (m *Migration) Set(name string, values ...string) {
	m.params = slices.DeleteFunc(m.params, func(p param) bool { return p.name == name })
	for _, value := range values {
		m.params = append(m.params, param{name, typeString, []byte(value)})
	}
}

// Prepared is the reply to Prepare. The reply to PrepareTunnel has no URI.
type Prepared struct {
	Cookie []byte
	URI    string
}

// ParsePrepared reads the reply to either call.
func ParsePrepared(procedure Procedure, payload []byte) (Prepared, error) {
	d := decoder{rest: payload}
	p := Prepared{Cookie: d.bytes()}
	if procedure != PrepareTunnel {
		p.URI = d.optional()
	}
	return p, d.err
}

// Encode returns the payload of the reply.
func (p Prepared) Encode(procedure Procedure) []byte {
	var e encoder
	e.bytes(p.Cookie)
	if procedure != PrepareTunnel {
		e.optional(p.URI)
	}
	return e
}
