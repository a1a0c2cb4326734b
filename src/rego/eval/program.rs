//! `Program`, a query compiled for regorus, and the code that evaluates it once.

use super::emit::{self, Code, ENTRY, ExtensionOp};
use super::findings::{self, Finding};
use crate::base::diagnostic::{Diagnostic, Diagnostics, Location};
use crate::base::erased::Erased;
use crate::rego::analysis::policy::{Policy, Query};
use crate::rego::analysis::string_booleans::{Advice, is_false_text};
use crate::rego::builtins::{Context, Effects, EvalEnv, Stop};
use crate::rego::source::{Loc, Sources};
use crate::rego::trace::Trace;
use crate::rego::{Value, data, value};
use regorus::utils::limits::ExecutionTimerConfig;
use regorus::{Engine, LimitError, PolicyLengthConfig};
use std::cell::RefCell;
use std::num::{NonZeroU32, NonZeroUsize};
use std::sync::Arc;
use std::time::{Duration, Instant};

/// The number of interpreter steps between two checks of the deadline.
const TIMER_STEPS: NonZeroU32 = NonZeroU32::new(64).unwrap();

/// Why an evaluation failed. regorus's own messages are dropped, because they quote values.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum EvalError {
    #[error("the policy ran past its time limit; simplify it")]
    TimeLimit,
    #[error("too many slow evaluations are waiting; simplify the policy, or add capacity")]
    Busy,
    #[error("{0}: two cases give different values; make their conditions exclusive, or use `else`")]
    Conflict(Location),
    #[error("{0}: {1}")]
    Unsupported(Location, &'static str),
}

pub type Evaluated = (Result<Option<Value>, EvalError>, Effects);

#[derive(Clone)]
pub struct Program(Erased<Prepared>);

struct Prepared {
    engine: Engine,
    ops: Vec<ExtensionOp>,
    data: Value,
    sources: Sources,
    advice: Option<Advice>,
    /// A source map: the first line of each span of generated code, and its source location.
    lines: Vec<(usize, Loc)>,
}

/// The state of the evaluation that this thread is running.
struct Active {
    program: Program,
    context: Context,
    failure: Option<EvalError>,
    /// Cached results of `ExtensionOp::Detached` calls, as (op, state, arguments, result).
    detached: Vec<(usize, Value, Value, Value)>,
}

thread_local! {
    // Thread-local, because regorus passes an extension function nothing but its arguments.
    static ACTIVE: RefCell<Option<Active>> = const { RefCell::new(None) };
}

impl Policy {
    pub fn compile(&self, query: &Query, diagnostics: &mut Diagnostics) -> Option<Program> {
        let compiled = emit::query(self, query).and_then(|code| Program::new(self, code));
        compiled.map_err(|error| diagnostics.push(error)).ok()
    }
}

impl Program {
    fn new(policy: &Policy, code: Code) -> Result<Self, Diagnostic> {
        let marked = code.text.lines().enumerate().filter_map(|(index, line)| {
            Some((index + 1, *code.marks.get(line.strip_prefix('#')?.parse::<usize>().ok()?)?))
        });
        let mut prepared = Prepared {
            engine: Engine::new(),
            lines: marked.collect(),
            ops: code.ops,
            data: policy.data.clone(),
            sources: policy.sources.clone(),
            advice: policy.string_booleans.as_ref().map(|taint| taint.advice),
        };
        let engine = &mut prepared.engine;
        // Without this, one definition of a function can hide an error in another.
        engine.set_strict_builtin_errors(true);
        engine.set_policy_length_config(PolicyLengthConfig {
            max_col: NonZeroU32::MAX,
            max_file_bytes: NonZeroUsize::new(1 << 30).unwrap_or(NonZeroUsize::MAX),
            max_lines: NonZeroUsize::MAX,
        });
        let prepare = || {
            for arity in code.arities {
                engine.add_extension(
                    format!("x{arity}"),
                    u8::try_from(arity + 1)?,
                    Box::new(extension),
                )?;
            }
            engine.add_policy("generated".to_owned(), code.text)?;
            engine.compile_with_entrypoint(&ENTRY.into())
        };
        match prepare() {
            Ok(_) => Ok(Self(Erased::new(prepared))),
            Err(error) => Err(prepared.location_of(&error.to_string()).error(
                "this is too deeply nested to be evaluated",
                "move the inner parts to rules of their own",
            )),
        }
    }

    /// Evaluates on this thread. `Ok(None)` is an undefined result.
    pub fn evaluate(&self, input: Option<Value>, env: EvalEnv, limit: Duration) -> Evaluated {
        let deadline = Instant::now() + limit;
        let input = input.map(|input| ("i", input));
        let state = value::object(input.into_iter().chain([("d", self.0.data.clone())]));
        let context = Context::new(env, deadline);
        ACTIVE.set(Some(Active {
            program: self.clone(),
            context,
            failure: None,
            detached: Vec::new(),
        }));
        let result = self.0.interpret(ENTRY, state, deadline);
        let Some(active) = ACTIVE.take() else {
            return (Err(EvalError::TimeLimit), Effects::default());
        };
        let result = match active.failure {
            Some(failure) => Err(failure),
            None => result.map(|value| Some(value).filter(|value| *value != Value::Undefined)),
        };
        (result, active.context.effects)
    }

    /// Why each rule held or not. Empty unless the policy is traced. `redact` masks secrets.
    pub fn findings(&self, trace: &Trace, redact: &dyn Fn(&str) -> String) -> Vec<Finding> {
        findings::of(trace, &self.0.sources, redact)
    }

    /// The warning that an evaluation would report for a bare test of `"false"`. Used when
    /// a prefilter has decided the test instead.
    pub fn effects_of_false_string(&self, test: Loc) -> Effects {
        Effects { warnings: self.0.warning(test).into_iter().collect(), ..Effects::default() }
    }

    pub fn location(&self, loc: Loc) -> Location {
        self.0.sources.location(loc)
    }
}

impl Prepared {
    fn warning(&self, test: Loc) -> Option<(Loc, String)> {
        self.advice.map(|advice| (test, advice(self.sources.text(test))))
    }

    /// Performs `op`. `None` for one that needs a new interpreter.
    fn apply(
        &self,
        op: &ExtensionOp,
        args: &[Value],
        context: &mut Context,
    ) -> Option<Result<Value, EvalError>> {
        let location = |loc: &Loc| self.sources.location(*loc);
        Some(match (op, args) {
            (ExtensionOp::Builtin(builtin, loc), _) => {
                builtin.call(context, *loc, args).or_else(|stop| match stop {
                    Stop::Undefined => Ok(Value::Undefined),
                    Stop::TimeLimit | Stop::PendingCall => Err(EvalError::TimeLimit),
                    Stop::Unsupported(reason) => Err(EvalError::Unsupported(location(loc), reason)),
                })
            }
            (ExtensionOp::Probe(probe), [value]) => {
                context.effects.trace.record(probe, value);
                Ok(value.clone())
            }
            (ExtensionOp::StringBoolean(loc), [tested]) if is_false_text(tested) => {
                context.effects.warnings.extend(self.warning(*loc));
                Ok(false.into())
            }
            (ExtensionOp::StringBoolean(_), [tested]) => Ok(tested.clone()),
            (ExtensionOp::Argument(call), [values]) => {
                let is_undefined = value::items(values).next().is_none();
                context.effects.denied.extend(is_undefined.then_some(*call));
                Ok(true.into())
            }
            (ExtensionOp::Constant(value), _) => Ok(value.clone()),
            (ExtensionOp::IsArray { length }, [value]) => {
                Ok(matches!(value, Value::Array(items) if items.len() == *length).into())
            }
            (ExtensionOp::IsObject { length }, [value]) => {
                Ok(matches!(value, Value::Object(fields) if fields.len() == *length).into())
            }
            (ExtensionOp::Stored, [part, key, flags @ ..]) => {
                let is_replaced = flags.iter().any(|flag| value::items(flag).next().is_some());
                Ok(data::member(part, key, is_replaced))
            }
            (ExtensionOp::Assemble(builder, loc), [state, parts]) => {
                builder.assemble(state, parts).map_err(|_| EvalError::Conflict(location(loc)))
            }
            _ => return None,
        })
    }

    fn interpret(&self, rule: &str, state: Value, deadline: Instant) -> Result<Value, EvalError> {
        let mut engine = self.engine.clone();
        let limit = deadline.saturating_duration_since(Instant::now());
        engine.set_execution_timer_config(ExecutionTimerConfig {
            limit,
            check_interval: TIMER_STEPS,
        });
        engine.set_input(state);
        engine.eval_rule(rule.to_owned()).map_err(|error| {
            if let Some(LimitError::TimeLimitExceeded { .. }) = error.downcast_ref() {
                return EvalError::TimeLimit;
            }
            let message = error.to_string();
            let location = self.location_of(&message);
            if ["multiple outputs", "multiple times", "rule conflicts"]
                .iter()
                .any(|sign| message.contains(sign))
            {
                EvalError::Conflict(location)
            } else {
                EvalError::Unsupported(
                    location,
                    "a value or an expression is too deeply nested; flatten it",
                )
            }
        })
    }

    /// Maps the generated-code line in a regorus error message to the user's source line.
    fn location_of(&self, message: &str) -> Location {
        let position = message.split_once("generated:").and_then(|(_, rest)| rest.split_once(':'));
        let line = position.and_then(|(line, _)| line.parse().ok()).unwrap_or(0);
        let marks = self.lines.iter().take_while(|(start, _)| *start <= line);
        self.sources
            .location(marks.last().or(self.lines.first()).map(|(_, loc)| *loc).unwrap_or_default())
    }
}

#[expect(clippy::needless_pass_by_value, reason = "the signature is regorus's")]
fn extension(args: Vec<Value>) -> anyhow::Result<Value> {
    call(&args).map_err(|failure| {
        ACTIVE.with_borrow_mut(|active| {
            active.as_mut().map(|active| active.failure.get_or_insert(failure).clone())
        });
        anyhow::anyhow!("stopped")
    })
}

fn with_active<T>(work: impl FnOnce(&mut Active) -> Option<T>) -> Result<T, EvalError> {
    ACTIVE.with_borrow_mut(|active| active.as_mut().and_then(work)).ok_or_else(|| {
        EvalError::Unsupported(
            Location::new("policy", 0),
            "the interpreter lost its state; report this as a bug",
        )
    })
}

fn call(args: &[Value]) -> Result<Value, EvalError> {
    let (index, args) = args.split_first().unwrap_or((&Value::Null, args));
    let index = index.as_u32().map_or(usize::MAX, |index| index as usize);
    let done = with_active(|active| {
        let op = active.program.0.ops.get(index)?;
        Some(active.program.0.apply(op, args, &mut active.context))
    })?;
    done.unwrap_or_else(|| detached(index, args))
}

/// Evaluates an `ExtensionOp::Detached` rule in a new interpreter. Must run while `ACTIVE` is not
/// borrowed, because the inner interpreter's extensions borrow it.
fn detached(index: usize, args: &[Value]) -> Result<Value, EvalError> {
    let (program, rule, deadline, state, passed, known) = with_active(|active| {
        let (ExtensionOp::Detached(rule), [state, passed]) =
            (active.program.0.ops.get(index)?, args)
        else {
            return None;
        };
        let same = |one: &Value, other: &Value| match (one, other) {
            (Value::Object(one), Value::Object(other)) => Arc::ptr_eq(one, other),
            _ => false,
        };
        // Search only the latest results: enough for a widely used rule, and it bounds the scan.
        let mut recent = active.detached.iter().rev().take(64);
        let known = recent
            .find(|(op, held, given, _)| *op == index && same(held, state) && given == passed);
        let known = known.map(|(.., result)| result.clone());
        Some((active.program.clone(), rule.clone(), active.context.deadline, state, passed, known))
    })?;
    if let Some(result) = known {
        return Ok(result);
    }
    if Instant::now() >= deadline {
        return Err(EvalError::TimeLimit);
    }
    let mut inner = state.clone();
    if let Ok(fields) = inner.as_object_mut() {
        fields.insert("a".into(), passed.clone());
    }
    let result = program.0.interpret(&rule, inner, deadline)?;
    with_active(|active| {
        active.detached.push((index, state.clone(), passed.clone(), result.clone()));
        Some(result)
    })
}
