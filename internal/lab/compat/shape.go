package main

import (
	"cmp"
	"fmt"
	"go/constant"
	"go/types"
	"reflect"
	"slices"
	"strings"
)

// A format is the key of the struct tags that name a document's fields.
type format string

const (
	jsonFormat format = "json"
	tomlFormat format = "toml"
)

// A shape is what a Go type looks like in a document. It holds no Go name.
type shape struct {
	kind    string
	bits    int64            // of a number
	values  []string         // of a string, if its type has constants
	element *shape           // of a list or a map
	fields  map[string]field // of an object
}

type field struct {
	*shape
	omittable bool
}

// A shaper works out the shapes of one source tree.
type shaper struct {
	format format
	// known ends the descent into a type that contains itself.
	known map[types.Type]*shape
	// nested has the types that are a part of some other type.
	nested map[types.Type]bool
}

func (s *shaper) shapeOf(t types.Type) *shape {
	if known := s.known[t]; known != nil {
		return known
	}
	result := &shape{}
	s.known[t] = result
	switch {
	case t.String() == "time.Time":
		result.kind = "time"
	case s.format == jsonFormat && hasMethod(t, "MarshalJSON"):
		result.kind = "custom JSON"
	case hasMethod(t, "MarshalText") || hasMethod(t, "UnmarshalText"):
		result.kind = "string"
	default:
		s.describe(t, result)
	}
	return result
}

func (s *shaper) partOf(t types.Type) *shape {
	t = types.Unalias(t)
	if pointer, isPointer := t.(*types.Pointer); isPointer {
		return s.partOf(pointer.Elem())
	}
	s.nested[t] = true
	return s.shapeOf(t)
}

func (s *shaper) describe(t types.Type, result *shape) {
	switch under := t.Underlying().(type) {
	case *types.Basic:
		result.kind = basicKind(under)
		result.values = stringConstants(t)
		if under.Info()&types.IsNumeric != 0 {
			result.bits = 8 * types.SizesFor("gc", "amd64").Sizeof(under)
		}
	case *types.Slice:
		if types.Identical(under.Elem().Underlying(), types.Typ[types.Byte]) {
			result.kind = "base64"
			return
		}
		result.kind = "list"
		result.element = s.partOf(under.Elem())
	case *types.Array:
		result.kind = fmt.Sprintf("list of %d", under.Len())
		result.element = s.partOf(under.Elem())
	case *types.Map:
		result.kind = "map by " + s.partOf(under.Key()).kind
		result.element = s.partOf(under.Elem())
	case *types.Struct:
		result.kind = "object"
		result.fields = s.fieldsOf(under)
	default:
		result.kind = under.String()
	}
}

// fieldsOf flattens embedded structs, whose fields give way to the outer struct's own.
func (s *shaper) fieldsOf(object *types.Struct) map[string]field {
	fields := map[string]field{}
	for i := range object.NumFields() {
		member := object.Field(i)
		tag := reflect.StructTag(object.Tag(i)).Get(string(s.format))
		if tag == "-" || !member.Exported() && !member.Embedded() {
			continue
		}
		words := strings.Split(tag, ",")
		name, options := words[0], words[1:]
		part := s.partOf(member.Type())
		if member.Embedded() && name == "" && part.kind == "object" {
			for name, promoted := range part.fields {
				fields[name] = cmp.Or(fields[name], promoted)
			}
			continue
		}
		if slices.Contains(options, "string") {
			part = &shape{kind: "quoted " + part.kind}
		}
		omittable := slices.Contains(options, "omitempty") || slices.Contains(options, "omitzero")
		fields[cmp.Or(name, member.Name())] = field{part, omittable}
	}
	return fields
}

func hasMethod(t types.Type, name string) bool {
	return types.NewMethodSet(types.NewPointer(t)).Lookup(nil, name) != nil
}

func basicKind(t *types.Basic) string {
	switch {
	case t.Info()&types.IsUnsigned != 0:
		return "unsigned integer"
	case t.Info()&types.IsInteger != 0:
		return "integer"
	case t.Info()&types.IsFloat != 0:
		return "number"
	}
	return t.Name()
}

// stringConstants returns the values that a type's own package declares for it.
func stringConstants(t types.Type) (values []string) {
	named, isNamed := t.(*types.Named)
	if !isNamed {
		return nil
	}
	scope := named.Obj().Pkg().Scope()
	for _, name := range scope.Names() {
		c, isConstant := scope.Lookup(name).(*types.Const)
		if isConstant && types.Identical(c.Type(), t) && c.Val().Kind() == constant.String {
			values = append(values, constant.StringVal(c.Val()))
		}
	}
	return values
}
