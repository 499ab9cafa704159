"""Random SBML models that mix every supported construct, against libRoadRunner."""

import random

import numpy as np
import pytest

import crnflow as cf

# Each is positive and bounded, so that any mix of them has a solution.
FORMS = [
    "1 / (1 + {0}^2)", "exp(-abs({0} * {1}))", "1.5 + sin({0} + time)", "saturate({0}, {1})", "2 + tanh({0} - {1})",
    "piecewise(0.5, time < 0.73, 1 + cos(time)^2) * (2 + sin({0}))", "max(0.2, min(2, {0}))", "sqrt(2 + arctan({1}))",
    "log10(20 + sin({0}))", "1 + (time > 1.1 && time < 1.6)", "ceil(time * 1.3 + 0.1) / 2", "root(3, 2 + sech({0}))",
]  # fmt: skip


def draw_document(libsbml, seed):
    draw, document = random.Random(seed), libsbml.SBMLDocument(3, 2)
    model = document.createModel()

    def made(element, formula=None, **attributes):
        for name, value in attributes.items():
            getattr(element, f"set{name}")(value)
        if formula:
            element.setMath(libsbml.parseL3Formula(formula))
        return element

    def formula(names):
        return "(" + draw.choice(FORMS).format(*draw.choices(names, k=2)) + ")"

    def number():
        return round(draw.uniform(0.5, 2), 2)

    made(model.createFunctionDefinition(), "lambda(k, S1, (1 + k^2) / (2 + k^2 + S1^2))", Id="saturate")
    made(model.createParameter(), Id="k", Value=number(), Constant=True)
    known, rated, reacting = ["k"], [], []
    for name in ["p", "c0", "c1", "S0", "q", "S1", "S2", "S3"]:
        kind = draw.choice(["plain"] * (1 + 3 * (name[0] == "S")) + ["started", "assigned", "rated"])
        if name[0] == "S":
            species = made(
                model.createSpecies(), Id=name, Compartment=draw.choice(["c0", "c1"]), Constant=False,
                HasOnlySubstanceUnits=draw.random() < 0.3, BoundaryCondition=draw.random() < 0.2,
                **{draw.choice(["InitialAmount", "InitialConcentration"]): number()},
            )  # fmt: skip
            if kind == "rated" and model.getAssignmentRuleByVariable(species.getCompartment()):
                species.setHasOnlySubstanceUnits(True)  # else libRoadRunner misses the change of the size
            if draw.random() < 0.2:
                species.setConversionFactor("k")
            reacting += [name] * (kind in ("plain", "started"))
        elif name[0] == "c":
            made(model.createCompartment(), Id=name, Size=number(), SpatialDimensions=3, Constant=False)
        else:
            made(model.createParameter(), Id=name, Value=number(), Constant=False)
        if kind == "started":
            made(model.createInitialAssignment(), formula(known), Symbol=name)
        if kind == "assigned":
            made(model.createAssignmentRule(), formula(known), Variable=name)
        rated += [name] * (kind == "rated")
        known.append(name)
    for name in rated:
        made(model.createRateRule(), f"0.3 * {formula(known)}", Variable=name)
    for count in range(3 if reacting else 0):
        reaction = made(model.createReaction(), Id=f"J{count}", Reversible=True)
        for create in (reaction.createReactant, reaction.createProduct):
            for name in draw.choices(reacting, k=draw.randint(0, 2)):
                made(create(), Species=name, Stoichiometry=draw.choice([1, 2, 0.5]), Constant=True)
        law = made(reaction.createKineticLaw(), f"p * {formula(known)} - {formula(known)}")
        if draw.random() < 0.5:
            made(law.createLocalParameter(), Id="p", Value=number())
    return document, known


@pytest.mark.parametrize("seed", range(12))
def test_a_random_document_agrees_with_roadrunner(peer, tmp_path, seed):
    libsbml, path = peer("libsbml"), tmp_path / "model.xml"
    document, ids = draw_document(libsbml, seed)
    libsbml.writeSBMLToFile(document, str(path))
    runner = peer("roadrunner").RoadRunner(str(path))
    runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = 1e-10, 1e-12
    runner.integrator.maximum_time_step = 0.05
    run = cf.simulate(cf.io.read_sbml(path), {}, np.linspace(0, 2, 5), rtol=1e-9)
    ours = np.hstack([run.amount(name) if name[0] == "S" else run[name] for name in ids])
    np.testing.assert_allclose(ours, runner.simulate(0, 2, 5, ids), rtol=1e-5, atol=1e-6)
