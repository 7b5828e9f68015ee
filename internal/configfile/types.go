package configfile

import (
	"fmt"
	"reflect"
	"strings"

	"github.com/pelletier/go-toml/v2/unstable"

	"handoff/internal/link"
)

// A valueType is what a key takes, in TOML's terms and in words.
type valueType struct {
	kind  unstable.Kind
	words string
}

var valueTypes = map[reflect.Type]valueType{
	reflect.TypeFor[int]():               {unstable.Integer, "a whole number without quotes"},
	reflect.TypeFor[bool]():              {unstable.Bool, "true or false, without quotes"},
	reflect.TypeFor[string]():            {unstable.String, "text in quotes"},
	reflect.TypeFor[[]string]():          {unstable.Array, `a list of texts in quotes, such as ["one", "two"]`},
	reflect.TypeFor[map[string]string](): {unstable.Table, `a table, with lines such as "here" = "there"`},
	reflect.TypeFor[link.Fingerprint]():  {unstable.String, "the 64 hex digits that `handoff id` prints, in quotes"},
}

// A Described type is written as text in quotes.
type Described interface {
	// Description completes the sentence "The value must be".
	Description() string
}

func valueTypeOf(t reflect.Type) valueType {
	if described, isDescribed := reflect.TypeAssert[Described](reflect.Zero(t)); isDescribed {
		return valueType{unstable.String, described.Description()}
	}
	return valueTypes[t]
}

func wrongType(e entry, wanted reflect.Type) error {
	return fmt.Errorf("line %d: %s must be %s", e.line, strings.ToLower(e.key[0]), valueTypeOf(wanted).words)
}
