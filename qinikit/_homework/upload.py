"""What a teacher must know before uploading marks. Canvas and Moodle drop some without an error."""

from qinikit._errors import listing
from qinikit._homework.gradebook import Gradebook


def upload_advice(
    roster: Gradebook,
    column: int | None,
    totals: dict[str, int],
    most: int,
    most_with_written: int,
    renumbered: list[str],
) -> list[str]:
    """`renumbered` lists the senders whom the worksheet knows by name, but under another number."""
    system, maximum, lines = roster.header.system, roster.maximum(column), []
    if renumbered:
        lines.append(
            f"Warning: {listing(renumbered)} handed in under other participant numbers than the "
            "worksheet's, so it seems to be another assignment's. Moodle would ignore those rows "
            "here, and give no error. Download this assignment's worksheet, and copy the marks "
            "into it."
        )
    if maximum is not None and maximum not in (most, most_with_written):
        lines.append(
            f"Warning: the roster's maximum grade is {maximum:g}, so perfect work would upload as "
            f"{most} of {maximum:g}. Set the assignment's maximum to {most_with_written}, which "
            "leaves room for the written answer, or rescale the marks before you upload them."
        )
    if system == "worksheet":
        if maximum is not None and (above := [s for s in totals if totals[s] > maximum]):
            lines.append(f"Moodle would skip {listing(above)}, whose marks are above the maximum.")
        if locked := [student for student in totals if roster.is_locked(student)]:
            lines.append(f"Warning: the grades of {listing(locked)} are locked. Unlock them first.")
    if held := [student for student in totals if roster.has_grade(student, column)]:
        lines.append(f"Is that the right column? The roster has grades in it for {listing(held)}.")
    if system == "worksheet":
        lines.append(
            "Moodle silently skips a student who was graded after this worksheet was downloaded. "
            "To regrade, tick the box that allows updating records that were modified more "
            "recently. The upload then replaces those grades, and any marks you added."
        )
    else:
        lines.append("An upload replaces these students' grades there, and any marks you added.")
    if system == "moodle" or (column is None and system != "plain"):
        lines.append("Map that column to the assignment when you upload the file.")
    if maximum is None and system != "plain":
        lines.append(f"Check that the assignment's maximum grade is {most_with_written}.")
    if system == "moodle":
        lines.append(
            "An imported grade is an override, which the assignment's own page cannot change. So "
            "add the written marks to the file first."
        )
    return lines
